// Package dictionary holds the zstd dictionary of Jetstream v2. It is made of
// field names and random values, and has nothing of anybody's records.
package dictionary

import (
	_ "embed" // for Data
	"encoding/binary"
)

//go:generate go run ./generate jetstream.dict

// Data is the dictionary, in zstd's structured form. It must not be changed.
//
//go:embed jetstream.dict
var Data []byte

// ID returns the id by which clients name the dictionary.
func ID() uint32 { return binary.LittleEndian.Uint32(Data[4:]) }
