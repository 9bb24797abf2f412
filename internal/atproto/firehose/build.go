package firehose

import (
	"time"

	"github.com/bluesky-social/indigo/atproto/syntax"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/car"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/dagcbor"
)

// The names of the #info and error frames.
const (
	OutdatedCursor  = "OutdatedCursor"
	FutureCursor    = "FutureCursor"
	ConsumerTooSlow = "ConsumerTooSlow"
)

func header(kind Kind) dagcbor.Writer {
	return dagcbor.Writer{}.Map(2).Text("t").Text("#" + kind.String()).Text("op").Int(1)
}

func stamp(t time.Time) string { return t.UTC().Format("2006-01-02T15:04:05.000000Z") }

// own parses a frame that this package encoded.
func own(raw []byte) *Frame {
	f := new(Frame)
	if err := f.Parse(raw); err != nil {
		panic("firehose: built a bad frame: " + err.Error())
	}
	return f
}

// NewAccount returns an #account frame that awaits its seq.
func NewAccount(did syntax.DID, active bool, status string, at time.Time) *Frame {
	fields := 4
	if status != "" {
		fields++
	}
	w := header(Account).Map(fields).Text("did").Text(string(did)).Text("seq").Int(0).
		Text("time").Text(stamp(at)).Text("active").Bool(active)
	if status != "" {
		w = w.Text("status").Text(status)
	}
	return own(w)
}

// NewIdentity returns an #identity frame that awaits its seq. The handle may be empty.
func NewIdentity(did syntax.DID, handle string, at time.Time) *Frame {
	fields := 3
	if handle != "" {
		fields++
	}
	w := header(Identity).Map(fields).Text("did").Text(string(did)).Text("seq").Int(0).Text("time").Text(stamp(at))
	if handle != "" {
		w = w.Text("handle").Text(handle)
	}
	return own(w)
}

// NewSync returns a #sync frame for a signed commit that awaits its seq.
func NewSync(did syntax.DID, rev syntax.TID, commit car.Block, at time.Time) *Frame {
	return own(header(Sync).Map(5).Text("did").Text(string(did)).Text("rev").Text(string(rev)).Text("seq").Int(0).
		Text("time").Text(stamp(at)).Text("blocks").Bytes(car.Encode(commit.CID, commit)))
}

// EncodeInfo returns an #info frame.
func EncodeInfo(name, message string) []byte {
	return header(Info).Map(2).Text("name").Text(name).Text("message").Text(message)
}

// EncodeError returns an error frame.
func EncodeError(name, message string) []byte {
	return dagcbor.Writer{}.Map(1).Text("op").Int(-1).Map(2).Text("error").Text(name).Text("message").Text(message)
}
