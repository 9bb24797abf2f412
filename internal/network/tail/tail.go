// Package tail prints a firehose as JSON lines.
package tail

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"io"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/car"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/dagcbor"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/endpoint"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/firehose"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/reject"
	"github.com/caddy-hydrant/caddy-hydrant/internal/network/outbound"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task/timing"
)

// Options says what to print.
type Options struct {
	Server endpoint.Endpoint
	Cursor int64
	// Limit is a number of lines, or 0 for no end.
	Limit uint
}

type line struct {
	Type    string `json:"type"`
	Seq     int64  `json:"seq,omitempty"`
	DID     string `json:"did,omitempty"`
	Time    string `json:"time,omitempty"`
	Rev     string `json:"rev,omitempty"`
	Ops     []op   `json:"ops,omitempty"`
	Handle  string `json:"handle,omitempty"`
	Active  *bool  `json:"active,omitempty"`
	Status  string `json:"status,omitempty"`
	Name    string `json:"name,omitempty"`
	Message string `json:"message,omitempty"`
}

type op struct {
	Action firehose.Action `json:"action"`
	Path   string          `json:"path"`
	CID    string          `json:"cid,omitempty"`
	Record json.RawMessage `json:"record,omitempty"`
	Error  string          `json:"error,omitempty"`
}

// Run prints until the limit is reached or the stream ends.
func Run(ctx context.Context, o Options, out io.Writer) error {
	client := outbound.New(timing.Default())
	client.Trust("command", []string{o.Server.Host})
	conn, err := client.Subscribe(ctx, o.Server, o.Cursor, 64<<10)
	if err != nil {
		return fmt.Errorf("connecting to %s: %w", o.Server, err)
	}
	defer conn.Close()
	encoder := json.NewEncoder(out)
	encoder.SetEscapeHTML(false)
	for n := uint(0); o.Limit == 0 || n < o.Limit; n++ {
		var f firehose.Frame
		raw, err := conn.Read()
		if reject.ReasonOf(err) == reject.Internal {
			return fmt.Errorf("reading %s: %w", o.Server, err)
		}
		if err == nil {
			err = cmp.Or(f.Parse(raw), f.DecodeOps())
		}
		l := describe(&f)
		if err != nil {
			l = line{Type: "unreadable", Seq: f.Seq, Message: err.Error()}
		}
		if err := encoder.Encode(l); err != nil {
			return err
		}
		if f.Kind == firehose.Error {
			return fmt.Errorf("%s ended the stream with %q", o.Server, f.Name)
		}
	}
	return nil
}

func describe(f *firehose.Frame) line {
	l := line{
		Type: f.Kind.String(), Seq: f.Seq, DID: string(f.DID), Time: f.Time, Rev: string(f.Rev),
		Handle: f.Handle, Status: f.Status, Name: f.Name, Message: f.Message,
	}
	if f.Kind == firehose.Account {
		l.Active = &f.Active
	}
	var blocks car.File
	_ = blocks.Parse(f.Blocks) // a record that cannot be found says so
	for _, change := range f.Ops {
		o := op{Action: change.Action, Path: change.Path, CID: change.CID.String()}
		if record, ok := blocks.Get(change.CID); ok {
			var err error
			if o.Record, err = dagcbor.AppendJSON(nil, record); err != nil {
				o.Error = err.Error()
			}
		} else if change.CID.Defined() {
			o.Error = "the record is not in the frame"
		}
		l.Ops = append(l.Ops, o)
	}
	return l
}
