//go:build libsecp256k1 && !cgo

package verify

// This name is undefined on purpose: the compiler's error is the advice.
var _ = the_libsecp256k1_tag_needs_CGO_ENABLED_1
