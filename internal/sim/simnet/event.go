package simnet

import (
	"bytes"
	"fmt"
	"io"

	"github.com/bluesky-social/indigo/api/atproto"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/car"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/dagcbor"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/firehose"
)

// Event is a firehose event that has no seq yet. One of its fields is set, and
// a test may edit that to make it faulty.
type Event struct {
	Commit   *atproto.SyncSubscribeRepos_Commit
	Sync     *atproto.SyncSubscribeRepos_Sync
	Identity *atproto.SyncSubscribeRepos_Identity
	Account  *atproto.SyncSubscribeRepos_Account
}

// Encode returns the frame.
func (e Event) Encode(seq int64) []byte {
	var (
		kind string
		body interface{ MarshalCBOR(io.Writer) error }
	)
	switch {
	case e.Commit != nil:
		numbered := *e.Commit
		numbered.Seq, kind, body = seq, "#commit", &numbered
	case e.Sync != nil:
		numbered := *e.Sync
		numbered.Seq, kind, body = seq, "#sync", &numbered
	case e.Identity != nil:
		numbered := *e.Identity
		numbered.Seq, kind, body = seq, "#identity", &numbered
	default:
		numbered := *e.Account
		numbered.Seq, kind, body = seq, "#account", &numbered
	}
	frame := bytes.NewBuffer(dagcbor.Writer{}.Map(2).Text("t").Text(kind).Text("op").Int(1))
	check(body.MarshalCBOR(frame))
	return frame.Bytes()
}

// Frame returns the event parsed, with seq 1.
func (e Event) Frame() *firehose.Frame {
	f := new(firehose.Frame)
	check(f.Parse(e.Encode(1)))
	return f
}

// Key names the event for comparing what went in with what came out.
func (e Event) Key() string { return Key(e.Frame()) }

// Key is Event.Key for a frame.
func Key(f *firehose.Frame) string {
	if f.Kind == firehose.Commit {
		return fmt.Sprint(f.DID, " commit ", f.Rev)
	}
	return fmt.Sprint(f.DID, " ", f.Kind, " ", f.Time)
}

// EditBlocks returns a copy of a commit with its blocks changed.
func (e Event) EditBlocks(edit func([]car.Block) []car.Block) Event {
	var file car.File
	check(file.Parse(bytes.Clone(e.Commit.Blocks)))
	edited := *e.Commit
	edited.Blocks = car.Encode(file.Root, edit(file.Blocks)...)
	return Event{Commit: &edited}
}

// Edit returns a copy of a commit with its fields changed.
func (e Event) Edit(edit func(*atproto.SyncSubscribeRepos_Commit)) Event {
	edited := *e.Commit
	edited.Ops = nil
	for _, op := range e.Commit.Ops {
		edited.Ops = append(edited.Ops, new(*op))
	}
	edit(&edited)
	return Event{Commit: &edited}
}
