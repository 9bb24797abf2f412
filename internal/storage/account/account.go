// Package account holds the relay's state for each account.
package account

import (
	"slices"
	"time"

	"github.com/bluesky-social/indigo/atproto/syntax"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/car"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/endpoint"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/firehose"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/codec"
)

// Account is one account's state. The zero value is an active account of
// which nothing has been seen.
type Account struct {
	// Known is true for an account that has been stored.
	Known bool

	Rev  syntax.TID
	Head car.CID
	Data car.CID
	// Host is the PDS whose account limit this account counts against.
	Host endpoint.ID

	// Upstream is what the network last said, and StatusSource who said it.
	// Superseded is what that replaced.
	Upstream, Superseded Standing
	StatusSource         endpoint.ID

	// Throttled and TakenDown are this relay's own decisions.
	Throttled, TakenDown bool
	// Missed is set while consumers are owed a #sync for commits that were withheld.
	Missed bool

	IdentityMark, AccountMark, SyncMark Mark
}

// Standing is whether an account is active, and the status that goes with that.
type Standing struct {
	Inactive bool
	Status   string
}

// Standing returns what consumers are told.
func (a *Account) Standing() Standing {
	switch {
	case a.TakenDown:
		return Standing{true, api.StatusTakenDown}
	case a.Throttled:
		return Standing{true, api.StatusThrottled}
	}
	return a.Upstream
}

// SetUpstream records a status from the network.
func (a *Account) SetUpstream(s Standing, source endpoint.ID) {
	if s != a.Upstream {
		a.Superseded = a.Upstream
	}
	a.Upstream, a.StatusSource = s, source
}

// Counted reports whether the account takes up a place on its host.
func (a *Account) Counted() bool { return a.Host != 0 && !a.Standing().Inactive }

// maxMarked bounds how many events with one time are told apart.
const maxMarked = 8

// Mark deduplicates one kind of event by time and content.
type Mark struct {
	timeUS int64
	// prints are the fingerprints of the events at that time.
	prints []uint64
	// clamped holds those of events dated in the future. They count as later
	// each time they arrive, so only their content can give them away.
	clamped []uint64
}

func markTime(f *firehose.Frame, now time.Time) (timeUS int64, future bool) {
	at := f.When().UnixMicro()
	return min(at, now.UnixMicro()), at > now.UnixMicro()
}

// Covers reports whether f, which arrived at now, is older than the mark or has been seen.
func (m *Mark) Covers(f *firehose.Frame, now time.Time) bool {
	at, _ := markTime(f, now)
	id := f.Fingerprint()
	return len(m.prints) > 0 && at < m.timeUS || slices.Contains(m.prints, id) || slices.Contains(m.clamped, id)
}

// Advance moves the mark to f.
func (m *Mark) Advance(f *firehose.Frame, now time.Time) {
	remember := func(prints []uint64) []uint64 {
		return append(slices.Clone(prints[max(len(prints)-maxMarked+1, 0):]), f.Fingerprint())
	}
	at, future := markTime(f, now)
	if at != m.timeUS {
		m.timeUS, m.prints = at, nil
	}
	m.prints = remember(m.prints)
	if future {
		m.clamped = remember(m.clamped)
	}
}

// Encode returns the stored form.
func (a *Account) Encode() []byte {
	w := make(codec.Writer, 0, 176).
		Flags(a.Upstream.Inactive, a.Superseded.Inactive, a.Throttled, a.TakenDown, a.Missed).
		Text(string(a.Rev)).Bytes(a.Head.Bytes()).Bytes(a.Data.Bytes()).Uint(uint64(a.Host)).
		Text(a.Upstream.Status).Text(a.Superseded.Status).Uint(uint64(a.StatusSource))
	for _, m := range [...]*Mark{&a.IdentityMark, &a.AccountMark, &a.SyncMark} {
		w = w.Int(m.timeUS)
		for _, prints := range [...][]uint64{m.prints, m.clamped} {
			w = w.Int(int64(len(prints)))
			for _, id := range prints {
				w = w.Uint(id)
			}
		}
	}
	return w
}

func storedRev(raw []byte) []byte {
	r := codec.NewReader(raw)
	r.Flags()
	return r.Bytes()
}

// Decode is the inverse of Encode.
func Decode(raw []byte) (Account, error) {
	a := Account{Known: true}
	r := codec.NewReader(raw)
	r.Flags(&a.Upstream.Inactive, &a.Superseded.Inactive, &a.Throttled, &a.TakenDown, &a.Missed)
	a.Rev, a.Head, a.Data = syntax.TID(r.Text()), car.FromBytes(r.Bytes()), car.FromBytes(r.Bytes())
	a.Host = endpoint.ID(r.Uint())
	a.Upstream.Status, a.Superseded.Status, a.StatusSource = r.Text(), r.Text(), endpoint.ID(r.Uint())
	for _, m := range [...]*Mark{&a.IdentityMark, &a.AccountMark, &a.SyncMark} {
		m.timeUS = r.Int()
		for _, prints := range [...]*[]uint64{&m.prints, &m.clamped} {
			for range min(r.Uint(), maxMarked) {
				*prints = append(*prints, r.Uint())
			}
		}
	}
	return a, r.Err()
}
