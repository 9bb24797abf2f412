package account

import (
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"slices"
	"strconv"
	"time"
)

const (
	// A mark keeps this many events, and this many streams' places among them.
	maxNotices = 8
	maxReaders = 6
	// A copy with a time of its own is dated from restampSkew before the one that passed to restampWindow after it.
	restampSkew   = time.Second
	restampWindow = 10 * time.Minute
)

// Notice is an #identity, #account or #sync. These have no rev of their own,
// so nothing in one says whether it is new.
type Notice struct {
	// Content is a digest of the status or the handle. Zero, for a stripped handle, is like any other.
	Content uint32
	// StampUS is its time, or zero if it has none that can be read.
	StampUS int64
	// AtUS is its time, or its arrival if that is earlier or it has none.
	AtUS int64
	// Direct is set if a PDS sent it. Two PDSes never send copies of one event.
	Direct bool
}

// Arrival is a notice as one stream delivered it.
type Arrival struct {
	Notice
	// Stream stands for one sequence of one source.
	Stream uint64
	Seq    int64
	// Withholds lifts the limit on how much later a copy may be dated, since believing an old one does harm.
	Withholds bool
}

// reader is a stream's place: its last seq, and how many notices have passed since the one that it last had.
type reader struct {
	stream uint64
	seq    int64
	behind int
}

// Mark holds the last notices of one kind that passed, and how far each stream
// has come among them. Its methods never write to a slice that it had.
type Mark struct {
	notices []Notice
	readers []reader
	// partial is set once older notices have been forgotten.
	partial bool
}

// Likeness is how an arrival relates to the notices that passed.
type Likeness uint8

// The likenesses.
const (
	// Fresh follows all that passed.
	Fresh Likeness = iota
	// Reread has a seq that its stream has delivered before.
	Reread
	// Copy has the time and content of a notice that its stream had yet to deliver.
	Copy
	// Echo has those of a notice that its stream is past.
	Echo
	// Lookalike has the content of a notice that its stream had yet to deliver, under another time.
	Lookalike
	// Overtaken is like none, but older than one that its stream has not delivered.
	Overtaken
	// Forgotten is older than all that are kept.
	Forgotten
)

// Match is a likeness, with the notice that it refers to.
type Match struct {
	Likeness
	// Latest is set if that notice is the newest, and Direct if a PDS has sent it.
	Latest, Direct bool
	// AtUS is that notice's, or else the arrival's.
	AtUS int64
	// next is the place of the stream after the arrival.
	next int
}

// place returns the index of the first notice that a stream has yet to deliver, and its last seq.
func (m *Mark) place(stream uint64) (next int, seq int64) {
	for _, r := range m.readers {
		if r.stream == stream {
			return len(m.notices) - r.behind, r.seq
		}
	}
	return 0, 0
}

// Newest returns the time of the notice that passed last, or the zero time.
func (m *Mark) Newest() time.Time {
	if len(m.notices) == 0 {
		return time.Time{}
	}
	return time.UnixMicro(m.notices[len(m.notices)-1].AtUS)
}

// Behind reports whether a notice has passed that a stream has not delivered.
func (m *Mark) Behind(stream uint64) bool {
	next, _ := m.place(stream)
	return next < len(m.notices)
}

// Match lines a stream up with the notices that passed. A stream that has
// delivered the newest is believed by its seq, whatever the time says. Only one
// that has not can be repeating what came from another, and there time decides.
func (m *Mark) Match(a Arrival) Match {
	next, seq := m.place(a.Stream)
	at := func(l Likeness, i int) Match {
		return Match{l, i == len(m.notices)-1, m.notices[i].Direct, m.notices[i].AtUS, max(next, i+1)}
	}
	alike := func(n Notice) bool { return n.Content == a.Content || n.Content == 0 || a.Content == 0 }
	if a.Seq <= seq {
		return Match{Likeness: Reread, AtUS: a.AtUS, next: next}
	}
	if a.StampUS != 0 {
		for i := next; i < len(m.notices); i++ {
			if m.notices[i].StampUS == a.StampUS && alike(m.notices[i]) {
				return at(Copy, i)
			}
		}
		for i, n := range slices.Backward(m.notices[:next]) {
			if n.StampUS == a.StampUS && (n.Content == a.Content || a.Content == 0) {
				return at(Echo, i)
			}
		}
	}
	overtaken := false
	for i := next; i < len(m.notices); i++ {
		n := m.notices[i]
		later := time.Duration(a.AtUS-n.AtUS) * time.Microsecond
		awaited := (!n.Direct || !a.Direct) && (next == 0 || n.AtUS >= m.notices[next-1].AtUS)
		if awaited && alike(n) && later >= -restampSkew && (later <= restampWindow || a.Withholds) {
			return at(Lookalike, i)
		}
		overtaken = overtaken || later < 0
	}
	switch {
	case !overtaken:
		return Match{Likeness: Fresh, AtUS: a.AtUS, next: next}
	case m.partial && next == 0 && a.AtUS < m.notices[0].AtUS:
		return Match{Likeness: Forgotten, AtUS: a.AtUS}
	}
	return Match{Likeness: Overtaken, AtUS: a.AtUS, next: next}
}

// Add records an arrival that passes.
func (m *Mark) Add(a Arrival) {
	m.partial = m.partial || len(m.notices) == maxNotices
	m.notices = append(slices.Clone(m.notices[max(len(m.notices)-maxNotices+1, 0):]), a.Notice)
	m.readers = slices.Clone(m.readers)
	for i := range m.readers {
		m.readers[i].behind = min(m.readers[i].behind+1, len(m.notices))
	}
	m.seat(a, len(m.notices))
}

// Skip records an arrival that does not pass, with what Match made of it.
func (m *Mark) Skip(a Arrival, match Match) {
	if match.Likeness == Copy {
		m.notices = slices.Clone(m.notices)
		n := &m.notices[match.next-1]
		n.Content, n.Direct = cmp.Or(n.Content, a.Content), n.Direct || a.Direct
	}
	if match.Likeness != Reread {
		m.seat(a, match.next)
	}
}

// seat stores a stream's place, at the cost of the stream that has been silent longest.
func (m *Mark) seat(a Arrival, next int) {
	others := slices.DeleteFunc(slices.Clone(m.readers), func(r reader) bool { return r.stream == a.Stream })
	m.readers = append(others[max(len(others)-maxReaders+1, 0):], reader{a.Stream, a.Seq, len(m.notices) - next})
}

// Digest shortens text to a Notice's content, which is zero only for no text.
func Digest(text string) uint32 {
	if text == "" {
		return 0
	}
	sum := sha256.Sum256([]byte(text))
	return binary.BigEndian.Uint32(sum[:]) | 1
}

// Digest returns the content of a notice with this standing.
func (s Standing) Digest() uint32 { return Digest(strconv.FormatBool(s.Inactive) + s.Status) }
