package ingest

import (
	"cmp"
	"slices"
	"sort"
)

// roster is the sources in order of host and then URL. A published roster never
// changes, so a public request searches it without a lock.
type roster []*source

func compareSources(a, b *source) int {
	if a.endpoint.Host != b.endpoint.Host {
		return cmp.Compare(a.endpoint.Host, b.endpoint.Host)
	}
	return cmp.Compare(a.endpoint.String(), b.endpoint.String())
}

// on returns the sources on one host.
func (r roster) on(host string) roster {
	from := sort.Search(len(r), func(i int) bool { return r[i].endpoint.Host >= host })
	return r[from : len(r)-len(r.after(host))]
}

// after returns the sources on the hosts that sort after host.
func (r roster) after(host string) roster {
	return r[sort.Search(len(r), func(i int) bool { return r[i].endpoint.Host > host }):]
}

// with returns a new roster, which has the added sources and lacks the removed.
func (r roster) with(added, removed []*source) roster {
	next := append(make(roster, 0, len(r)+len(added)), r...)
	for _, s := range removed {
		if i, found := slices.BinarySearchFunc(next, s, compareSources); found {
			next = slices.Delete(next, i, i+1)
		}
	}
	for _, s := range slices.SortedFunc(slices.Values(added), compareSources) {
		i, _ := slices.BinarySearchFunc(next, s, compareSources)
		next = slices.Insert(next, i, s)
	}
	return next
}

// all returns the roster in force, which the caller must not change.
func (in *Ingester) all() roster { return *in.roster.Load() }
