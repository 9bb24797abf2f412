//go:build libsecp256k1

package verify

/*
#cgo LDFLAGS: -lsecp256k1
#cgo noescape hydrant_verify
#cgo nocallback hydrant_verify
#include <secp256k1.h>

static secp256k1_context *hydrant_context;

static void hydrant_init(void) {
	hydrant_context = secp256k1_context_create(SECP256K1_CONTEXT_VERIFY);
}

// secp256k1_ecdsa_verify refuses a high S, as atproto requires. The key's
// first byte is checked because the parser also takes the hybrid forms.
static int hydrant_verify(const unsigned char *point, const unsigned char *digest, const unsigned char *compact) {
	secp256k1_pubkey key;
	secp256k1_ecdsa_signature sig;
	return point[0] == 4
		&& secp256k1_ec_pubkey_parse(hydrant_context, &key, point, 65)
		&& secp256k1_ecdsa_signature_parse_compact(hydrant_context, &sig, compact)
		&& secp256k1_ecdsa_verify(hydrant_context, &sig, digest, &key);
}
*/
import "C"

import "crypto/sha256"

// K256Library names the code that checks k256 signatures in this build.
const K256Library = "libsecp256k1"

func init() { C.hydrant_init() }

func signedK256(k Key, message, sig []byte) bool {
	digest := sha256.Sum256(message)
	return C.hydrant_verify((*C.uchar)(&k[1]), (*C.uchar)(&digest[0]), (*C.uchar)(&sig[0])) == 1
}
