package overlay

import (
	"slices"
	"sync"
)

// maxUnsorted is how many new keys a listing looks through before it sorts them in.
const maxUnsorted = 512

// layer is the changes between two checkpoints. A writer only appends to it,
// and those who list keys do the sorting, under a lock of their own.
type layer struct {
	// values maps a key to its value, or to nil for a deletion. Bucket.mu guards it, and added.
	values map[string][]byte
	// added has the keys in order of arrival, so a copy of the slice stays valid.
	added []string

	sortMu sync.Mutex
	// sorted has the first of the added keys. It is replaced, never changed.
	sorted []string
}

func newLayer(size int) *layer { return &layer{values: make(map[string][]byte, size)} }

func (l *layer) set(key string, value []byte) {
	before := len(l.values)
	if l.values[key] = value; len(l.values) > before {
		l.added = append(l.added, key)
	}
}

// from returns the added keys from first on, as two sorted lists.
func (l *layer) from(added []string, first string) [2][]string {
	l.sortMu.Lock()
	if len(added)-len(l.sorted) > maxUnsorted {
		l.sorted = merge(l.sorted, slices.Sorted(slices.Values(added[len(l.sorted):])))
	}
	sorted := l.sorted
	l.sortMu.Unlock()

	lists := [2][]string{sorted, slices.Sorted(slices.Values(added[min(len(sorted), len(added)):]))}
	for i, keys := range lists {
		at, _ := slices.BinarySearch(keys, first)
		lists[i] = keys[at:]
	}
	return lists
}

func merge(a, b []string) []string {
	out := make([]string, 0, len(a)+len(b))
	for _, key := range b {
		i, _ := slices.BinarySearch(a, key)
		out, a = append(append(out, a[:i]...), key), a[i:]
	}
	return append(out, a...)
}
