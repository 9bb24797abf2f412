package index

import (
	"github.com/bluesky-social/indigo/atproto/syntax"
)

// A repository is applied in chunks of at most this size, each atomic with its
// events, so that a large one holds neither memory nor the write lock.
const (
	chunkRecords = 1000
	chunkBytes   = 4 << 20
)

// item is a record of an export.
type item struct {
	rkey string
	content
}

// run is what an export has in one collection, from beyond the key after to its
// last item, or to the collection's end if it is closed.
type run struct {
	collection string
	after      string
	items      []item
	closed     bool
}

// differ turns a repo's stored records into those of an export, given in order.
type differ struct {
	ix  *Index
	job Job
	rev syntax.TID
	// begin runs in the first transaction, and reports whether to go on.
	begin func(*txn, *repo) bool

	runs         []*run
	items, bytes int
	// merged holds the collections that have been dealt with.
	merged map[uint32]bool
}

func newDiffer(ix *Index, job Job, rev syntax.TID, begin func(*txn, *repo) bool) *differ {
	return &differ{ix: ix, job: job, rev: rev, begin: begin, merged: map[uint32]bool{}}
}

func (d *differ) add(collection string, it item) error {
	if n := len(d.runs); n == 0 || d.runs[n-1].collection != collection {
		d.closeRun()
		d.runs = append(d.runs, &run{collection: collection})
	}
	last := d.runs[len(d.runs)-1]
	last.items, d.items, d.bytes = append(last.items, it), d.items+1, d.bytes+len(it.cbor)
	if d.items < chunkRecords && d.bytes < chunkBytes {
		return nil
	}
	return d.flush(nil)
}

func (d *differ) closeRun() {
	if n := len(d.runs); n > 0 {
		d.runs[n-1].closed = true
	}
}

// finish removes all that the export lacks, and runs end in the last transaction.
func (d *differ) finish(end func(*txn, *repo)) error {
	d.closeRun()
	return d.flush(end)
}

func (d *differ) flush(end func(*txn, *repo)) error {
	for done := false; !done; {
		wanted := true
		current, err := d.ix.step(d.job, func(t *txn, r *repo) (err error) {
			if d.begin != nil {
				if wanted, d.begin = d.begin(t, r), nil; !wanted {
					return nil
				}
			}
			m := merger{txn: t, repo: r, rev: d.rev, room: 2 * chunkRecords}
			if done, err = d.mergeRuns(&m); done && end != nil {
				if d.runs = d.leftOver(t, r); len(d.runs) > 0 {
					done = false
				} else {
					end(t, r)
				}
			}
			return err
		})
		if err != nil {
			return err
		}
		if !current || !wanted {
			return errOvertaken
		}
	}
	d.items, d.bytes = 0, 0
	return nil
}

// mergeRuns leaves only an open run behind, unless the transaction fills up first.
func (d *differ) mergeRuns(m *merger) (done bool, err error) {
	for ; len(d.runs) > 0; d.runs = d.runs[1:] {
		run := d.runs[0]
		s := m.shelf(m.repo, run.collection)
		d.merged[s.collection] = true
		if done, err = m.merge(s, run); !done || !run.closed {
			return done, err
		}
	}
	return true, nil
}

// leftOver returns empty runs for some of the stored collections that the export lacks.
func (d *differ) leftOver(t *txn, r *repo) (runs []*run) {
	for key := range t.Scan(countSpace.number(r.number), nil) {
		if n := numberIn(key[5:]); !d.merged[n] {
			if runs = append(runs, &run{collection: string(t.Get(nameSpace.number(n))), closed: true}); len(runs) == chunkRecords {
				break
			}
		}
	}
	return runs
}

// merger is one transaction's share of a differ's work.
type merger struct {
	*txn
	repo *repo
	rev  syntax.TID
	// room is how many more stored records it may visit.
	room int
}

// merge works off a run, and reports false if it ran out of room.
func (m *merger) merge(s shelf, run *run) (done bool, err error) {
	if m.count(m.repo, s).is > 0 {
		for key, raw := range m.Scan(s.key(recordSpace), successor(place{s, run.after}.key(recordSpace))) {
			p := placeIn(key)
			if err := m.addNew(s, run, func(it item) bool { return it.rkey < p.rkey }); err != nil {
				return false, err
			}
			if len(run.items) == 0 && !run.closed {
				break
			}
			if m.room--; m.room < 0 || m.linksFull() {
				return false, nil
			}
			old, err := decodeRecord(raw)
			if err != nil {
				return false, err
			}
			var next content
			if len(run.items) > 0 && run.items[0].rkey == p.rkey {
				next, run.items = run.items[0].content, run.items[1:]
			}
			m.set(p, old, next)
			run.after = p.rkey
		}
	}
	err = m.addNew(s, run, func(item) bool { return true })
	return err == nil && len(run.items) == 0, err
}

// addNew takes items off the run for as long as they are known to have no stored record, and their links fit.
func (m *merger) addNew(s shelf, run *run, isNew func(item) bool) error {
	for ; len(run.items) > 0 && isNew(run.items[0]) && !m.linksFull(); run.items = run.items[1:] {
		p := place{s, run.items[0].rkey}
		old, err := m.graveAt(m.repo, p)
		if err != nil {
			return err
		}
		m.set(p, old, run.items[0].content)
		run.after = p.rkey
	}
	return nil
}

// set leaves alone what a commit after the export's has written. A rev from
// before the repo's revs were forgotten says nothing about that.
func (m *merger) set(p place, old record, next content) {
	newer := old.rev > m.rev && old.rev <= m.repo.head && old.eventID > m.repo.epoch
	if !newer && !old.equal(next) {
		m.change(m.repo, p, old, next, m.rev, false)
	}
}
