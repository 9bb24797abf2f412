//go:build !libsecp256k1

package verify

// K256Library names the code that checks k256 signatures in this build.
const K256Library = "go"

func signedK256(k Key, message, sig []byte) bool { return signedInGo(k, message, sig) }
