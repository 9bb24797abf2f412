package verify

import (
	"errors"
	"fmt"

	"github.com/bluesky-social/indigo/atproto/atcrypto"
)

// Key is a signing key: a byte for the curve, then the uncompressed point,
// which is far cheaper to load than a compressed one. It is stored as is.
type Key []byte

const (
	curveK256 = 'k'
	curveP256 = 'p'

	keySize       = 1 + 65
	signatureSize = 64
)

// NewKey converts one of indigo's keys.
func NewKey(pub atcrypto.PublicKey) (Key, error) {
	switch pub.(type) {
	case *atcrypto.PublicKeyK256:
		return append(Key{curveK256}, pub.UncompressedBytes()...), nil
	case *atcrypto.PublicKeyP256:
		return append(Key{curveP256}, pub.UncompressedBytes()...), nil
	}
	return nil, fmt.Errorf("unsupported key type %T", pub)
}

func (k Key) parse() (atcrypto.PublicKey, error) {
	switch {
	case len(k) != keySize:
		return nil, errors.New("no signing key")
	case k[0] == curveK256:
		return atcrypto.ParsePublicUncompressedBytesK256(k[1:])
	}
	return atcrypto.ParsePublicUncompressedBytesP256(k[1:])
}

// Multibase returns the key in Multikey form, or "" if there is none.
func (k Key) Multibase() string {
	pub, err := k.parse()
	if err != nil {
		return ""
	}
	return pub.Multibase()
}

// Signed reports whether sig is k's compact, low-S signature of message.
func (k Key) Signed(message, sig []byte) bool {
	if len(k) != keySize || len(sig) != signatureSize {
		return false
	}
	if k[0] == curveK256 {
		return signedK256(k, message, sig)
	}
	return signedInGo(k, message, sig)
}

func signedInGo(k Key, message, sig []byte) bool {
	pub, err := k.parse()
	return err == nil && pub.HashAndVerify(message, sig) == nil
}
