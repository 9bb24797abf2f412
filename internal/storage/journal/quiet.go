package journal

import (
	"sync/atomic"

	"github.com/bluesky-social/indigo/atproto/syntax"

	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/codec"
)

// maxQuiet brings a checkpoint forward, so that no entry carries much more.
const maxQuiet = 1 << 20

// quietChanges holds the accounts that were stored without an event, in order,
// until the next entry of the log carries them. Journal.mu guards it.
type quietChanges struct {
	rows []quietRow
	// gone counts the rows that were before these.
	gone int
	// bytes may be read without the lock.
	bytes atomic.Int64
}

type quietRow struct {
	did syntax.DID
	row []byte
}

func (q *quietChanges) add(did syntax.DID, row []byte) {
	q.rows = append(q.rows, quietRow{did, row})
	q.bytes.Add(int64(len(did) + len(row)))
}

// end counts all rows so far.
func (q *quietChanges) end() int { return q.gone + len(q.rows) }

// forget drops the rows before an earlier end.
func (q *quietChanges) forget(end int) {
	for ; q.gone < end; q.gone, q.rows = q.gone+1, q.rows[1:] {
		q.bytes.Add(-int64(len(q.rows[0].did) + len(q.rows[0].row)))
	}
}

// moveTo appends the rows to a note, if there are any, and forgets them.
func (q *quietChanges) moveTo(note codec.Writer) codec.Writer {
	if len(q.rows) > 0 {
		note = note.Int(int64(len(q.rows)))
	}
	for _, r := range q.rows {
		note = note.Text(string(r.did)).Bytes(r.row)
	}
	q.forget(q.end())
	return note
}
