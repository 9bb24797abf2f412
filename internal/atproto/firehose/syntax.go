package firehose

import (
	"errors"
	"strings"
	"sync/atomic"
	"time"

	"github.com/bluesky-social/indigo/atproto/syntax"
)

// indigo checks syntax with regular expressions, which cost as much as hashing
// the frame. These accept the usual forms directly, and leave it the rest.

func allIn(s, low, high string) bool {
	for i := range len(s) {
		if c := s[i]; (c < low[0] || c > high[0]) && (c < low[1] || c > high[1]) {
			return false
		}
	}
	return true
}

func isTID(s string) bool { return len(s) == 13 && s[0] <= 'j' && allIn(s, "2a", "7z") }

// CheckRev returns an error unless rev is a TID.
func CheckRev(rev syntax.TID) (err error) {
	if !isTID(string(rev)) {
		_, err = syntax.ParseTID(string(rev))
	}
	return err
}

// checkTime is given what time.Parse made of s.
func checkTime(s string, parsed time.Time) error {
	if n := len(s); parsed.Year() > 1 && n >= 20 && n <= 40 && s[13] == ':' && s[19] != ',' && s[n-1] == 'Z' {
		return nil
	}
	t, err := syntax.ParseDatetimeTime(s)
	if err == nil && t.UTC().Year() < 0 {
		err = errors.New("it lies before the year 0")
	}
	return err
}

// goodCollections remembers NSIDs that have passed, each in the place that its length and end choose.
var goodCollections [512]atomic.Pointer[string]

// CheckPath returns an error unless path is an NSID, a slash and a record key.
func CheckPath(path string) error {
	collection, rkey, _ := strings.Cut(path, "/")
	place := len(collection)
	for i := max(place-6, 0); i < len(collection); i++ {
		place = place*7 + int(collection[i])
	}
	slot := &goodCollections[place%len(goodCollections)]
	known := slot.Load()
	if known != nil && *known == collection {
		if isTID(rkey) {
			return nil
		}
		_, err := syntax.ParseRecordKey(rkey)
		return err
	}
	_, _, err := syntax.ParseRepoPath(path)
	if err == nil {
		slot.Store(new(strings.Clone(collection)))
	}
	return err
}
