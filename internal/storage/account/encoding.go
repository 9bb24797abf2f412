package account

import (
	"bytes"
	"crypto/sha256"
	"math"
	"slices"

	"github.com/bluesky-social/indigo/atproto/syntax"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/car"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/endpoint"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/codec"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/didrows"
)

// Most accounts have nothing but a host and a chain, so the rest of a row is optional.
// Rows of format version 1 stay in the database and the log, and are read as they are.

// Encode returns the stored form.
func (a *Account) Encode() []byte {
	marks := [...]*Mark{&a.IdentityMark, &a.AccountMark, &a.SyncMark}
	rare := a.Upstream.Status != "" || len(a.Holds) > 0 || a.unsorted != 0 || a.GapCount > 0 || a.WentBack != "" || a.Document != 0 ||
		slices.ContainsFunc(marks[:], func(m *Mark) bool { return len(m.notices)+len(m.readers) > 0 })
	w := didrows.Named(codec.Key(uint64(a.Host)), 128).
		Flags(a.Upstream.Inactive, rare, a.Throttled, a.TakenDown, a.Missed, a.Guest, a.OwesIdentity, a.Disputed).
		Uint(revNumber(a.Rev)).Uint(revNumber(a.First)).Bytes(shortCID(a.Head)).Bytes(shortCID(a.Data))
	if !rare {
		return w
	}
	w = w.Text(a.Upstream.Status).Uint(uint64(a.unsorted)).Uint(uint64(a.Document)).Uint(revNumber(a.WentBack)).Int(int64(len(a.Holds)))
	for _, h := range a.Holds {
		w = w.Uint(uint64(h.Source)).Text(h.Status).Uint(h.Stream).Int(h.AtUS)
	}
	w = w.Int(a.GapCount)
	for _, g := range a.Gaps {
		w = w.Uint(revNumber(g.After)).Uint(revNumber(g.Before))
	}
	for _, m := range marks {
		w = m.append(w)
	}
	return w
}

// Decode is the inverse of Encode.
func Decode(raw []byte) (Account, error) {
	a, rare := Account{Known: true}, false
	host, r, current := didrows.ReadNamed(raw)
	r.Flags(&a.Upstream.Inactive, &rare, &a.Throttled, &a.TakenDown, &a.Missed, &a.Guest, &a.OwesIdentity, &a.Disputed)
	if !current {
		a.readVersion1(&r, rare)
		return a, r.Err()
	}
	a.Host, a.Rev, a.First, a.Head, a.Data = endpoint.ID(codec.KeyValue(host)), revOf(r.Uint()), revOf(r.Uint()), cidOf(r.Bytes()), cidOf(r.Bytes())
	if !rare {
		return a, r.Err()
	}
	a.Upstream.Status, a.unsorted, a.Document, a.WentBack = r.Text(), endpoint.ID(r.Uint()), uint32(r.Uint()), revOf(r.Uint())
	for n := r.Uint(); n > 0 && r.Err() == nil; n-- {
		a.Holds = append(a.Holds, Hold{endpoint.ID(r.Uint()), r.Text(), r.Uint(), r.Int()})
	}
	a.GapCount = r.Int()
	for range min(a.GapCount, maxGaps) {
		a.Gaps = append(a.Gaps, Gap{revOf(r.Uint()), revOf(r.Uint())})
	}
	for _, m := range [...]*Mark{&a.IdentityMark, &a.AccountMark, &a.SyncMark} {
		m.read(&r)
	}
	return a, r.Err()
}

// usualCID is how the CID of every block of DAG-CBOR begins.
var usualCID = []byte{0x01, 0x71, 0x12, sha256.Size}

func shortCID(c car.CID) []byte { return bytes.TrimPrefix(c.Bytes(), usualCID) }

func cidOf(short []byte) (c car.CID) {
	if len(short) != sha256.Size {
		return car.FromBytes(short)
	}
	copy(c[copy(c[:], usualCID):], short)
	return c
}

func revNumber(rev syntax.TID) uint64 {
	if rev == "" {
		return 0
	}
	return rev.Integer()&math.MaxInt64 + 1
}

func revOf(number uint64) syntax.TID {
	if number == 0 {
		return ""
	}
	return syntax.NewTIDFromInteger(number - 1)
}

func (m *Mark) append(w codec.Writer) codec.Writer {
	w = w.Flags(m.partial).Int(int64(len(m.notices)))
	for _, n := range m.notices {
		w = w.Flags(n.Direct).Uint(uint64(n.Content)).Int(n.AtUS).Int(n.StampUS - n.AtUS)
	}
	w = w.Int(int64(len(m.readers)))
	for _, r := range m.readers {
		w = w.Uint(r.stream).Int(r.seq).Int(int64(r.behind))
	}
	return w
}

func (m *Mark) read(r *codec.Reader) {
	r.Flags(&m.partial)
	for range min(r.Uint(), maxNotices) {
		var n Notice
		r.Flags(&n.Direct)
		n.Content, n.AtUS = uint32(r.Uint()), r.Int()
		n.StampUS = n.AtUS + r.Int()
		m.notices = append(m.notices, n)
	}
	for range min(r.Uint(), maxReaders) {
		m.readers = append(m.readers, reader{r.Uint(), r.Int(), int(min(r.Uint(), uint64(len(m.notices))))})
	}
}

// readVersion1 reads a row that has one status with the one before it, and for
// each kind of notice the newest time, with fingerprints of the events at that time.
func (a *Account) readVersion1(r *codec.Reader, wasInactive bool) {
	a.Rev, a.Head, a.Data, a.Host = syntax.TID(r.Text()), car.FromBytes(r.Bytes()), car.FromBytes(r.Bytes()), endpoint.ID(r.Uint())
	a.Upstream.Status = r.Text()
	before := Standing{wasInactive, r.Text()}
	if source := endpoint.ID(r.Uint()); a.Upstream.Moderated() {
		a.unsorted = source
	}
	for _, m := range [...]*Mark{&a.IdentityMark, &a.AccountMark, &a.SyncMark} {
		at := r.Int()
		var counts [2]uint64
		for i := range counts {
			counts[i] = min(r.Uint(), maxNotices)
			for range counts[i] {
				r.Uint()
			}
		}
		add := func(content uint32) {
			m.notices, m.partial = append(m.notices, Notice{Content: content, StampUS: at, AtUS: at}), true
		}
		switch {
		case counts[0] == 0:
		case m != &a.AccountMark:
			add(0)
		case counts[0] > 1:
			add(before.Digest())
			fallthrough
		default:
			add(a.Upstream.Digest())
		}
	}
}
