package index

import (
	"cmp"
	"fmt"
	"maps"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"testing"

	"github.com/bluesky-social/indigo/atproto/syntax"
	"github.com/stretchr/testify/require"
	"go.uber.org/zap"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/backlink"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/dagcbor"
	"github.com/caddy-hydrant/caddy-hydrant/internal/index/kv"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/account"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/didrows"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task/timing"
	"github.com/caddy-hydrant/caddy-hydrant/store"
)

// stepped is an index whose chores run only when a test says so, beside a model of it.
type stepped struct {
	*Index
	t *testing.T
	// records has the subjects at the paths "a" and "b" of each record.
	records             map[Linker][2]string
	inactive, takenDown map[syntax.DID]bool
}

func newStepped(t *testing.T, rule tallyRule) *stepped {
	db, err := store.Open(filepath.Join(t.TempDir(), "db"))
	require.NoError(t, err)
	rows, _, err := didrows.Open(db)
	require.NoError(t, err)
	accounts, err := account.Open(db, rows)
	require.NoError(t, err)
	s := &stepped{t: t, records: map[Linker][2]string{}, inactive: map[syntax.DID]bool{}, takenDown: map[syntax.DID]bool{}}
	s.start(&Deps{Dir: t.TempDir(), Accounts: accounts, Timing: timing.Default(), Log: zap.NewNop()}, rule)
	t.Cleanup(func() { require.NoError(t, cmp.Or(s.store.Close(), db.Close())) })
	return s
}

func (s *stepped) start(deps *Deps, rule tallyRule) {
	s.Index = New(deps)
	s.tallyRule = rule
	require.NoError(s.t, s.load())
	close(s.ready)
	s.KeepLinks(true)
}

func (s *stepped) do(change func(*txn) error) { require.NoError(s.t, s.write(change)) }

// put deletes the records if there are no subjects.
func (s *stepped) put(did syntax.DID, collection string, subjects [2]string, rkeys ...string) {
	var c content
	if subjects != [2]string{} {
		c.cbor = dagcbor.Writer{}.Map(2).Text("a").Text(subjects[0]).Text("b").Text(subjects[1])
	}
	s.do(func(t *txn) error {
		return t.edit(did, func(r *repo) error {
			r.tracked = true
			for _, rkey := range rkeys {
				p := place{t.shelf(r, collection), rkey}
				old, err := t.at(r, p)
				require.NoError(s.t, err)
				t.change(r, p, old, c, "", true)
				s.records[Linker{DID: did, Collection: collection, RKey: rkey}] = subjects
			}
			return nil
		})
	})
}

func (s *stepped) setInactive(inactive bool, dids ...syntax.DID) {
	s.do(func(t *txn) error {
		return t.editEach(dids, func(r *repo) { r.Inactive, s.inactive[r.did] = inactive, inactive })
	})
}

func (s *stepped) takeDown(did syntax.DID, down bool) {
	before, err := s.deps.Accounts.Get(did)
	require.NoError(s.t, err)
	after := before
	after.TakenDown, s.takenDown[did] = down, down
	s.deps.Accounts.Put(did, &before, &after)
}

func about(subject string) LinkQuery {
	parsed, _ := backlink.ParseSubject([]byte(subject))
	return LinkQuery{Subject: parsed}
}

func allPages[Item any](t *testing.T, read func(cursor string) (LinkPage[Item], error)) (items []Item, total LinkTotal) {
	for cursor := ""; ; {
		page, err := read(cursor)
		require.NoError(t, err)
		if items, cursor = append(items, page.Items...), page.Cursor; cursor == "" {
			return items, page.LinkTotal
		}
	}
}

func (s *stepped) check(subject string, q LinkQuery, limit int) {
	var want []Linker
	dids := map[syntax.DID]bool{}
	for l, subjects := range s.records {
		for i, path := range []string{"a", "b"} {
			if subjects[i] == subject && cmp.Or(q.Path, path) == path && cmp.Or(string(q.Collection), l.Collection) == l.Collection &&
				!s.inactive[l.DID] && !s.takenDown[l.DID] && (q.DIDs == nil || slices.Contains(q.DIDs, l.DID)) {
				want, dids[l.DID] = append(want, l), true
			}
		}
	}
	rising, total := allPages(s.t, func(cursor string) (LinkPage[Linker], error) { return s.Links(q, cursor, limit, true) })
	falling, _ := allPages(s.t, func(cursor string) (LinkPage[Linker], error) { return s.Links(q, cursor, limit, false) })
	slices.Reverse(falling)
	require.Equal(s.t, rising, falling)
	for i := range rising {
		rising[i].CID = ""
	}
	require.ElementsMatch(s.t, want, rising)
	require.Equal(s.t, int64(len(want)), total.Links)
	require.False(s.t, total.Incomplete)
	if q.Path == "" {
		return
	}
	require.True(s.t, slices.IsSortedFunc(rising, func(a, b Linker) int { return cmp.Compare(a.RKey, b.RKey) }))
	require.Equal(s.t, int64(len(dids)), total.Accounts)
	if q.DIDs == nil {
		got, _ := allPages(s.t, func(cursor string) (LinkPage[syntax.DID], error) { return s.LinkingDIDs(q, cursor, limit) })
		require.ElementsMatch(s.t, slices.Collect(maps.Keys(dids)), got)
	}
}

func (s *stepped) linkKeys() (n int) {
	require.NoError(s.t, s.store.View(func(tx *kv.Tx) error {
		for range tx.Scan(nil, linkSpace.all()) {
			n++
		}
		return nil
	}))
	return n
}

func numbered(format string, n int) (texts []string) {
	for i := range n {
		texts = append(texts, fmt.Sprintf(format, i))
	}
	return texts
}

// Tallies come early here, and shares move a few at a time, so that queries meet every state between.
func TestLinksFollowTheirModel(t *testing.T) {
	subjects, collections := numbered("did:web:subject%d.test", 3), []string{"a.b.c", "a.b.d"}
	for seed := range uint64(4) {
		rng, s := rand.New(rand.NewPCG(seed, 0)), newStepped(t, tallyRule{least: 2 + 2*int(seed), odds: 1})
		pick := func(from ...string) string { return from[rng.IntN(len(from))] }
		anyone := func() syntax.DID { return syntax.DID(pick(numbered("did:web:%d.test", 6)...)) }
		for range 600 {
			switch did, rkey, dice := anyone(), pick("1", "10", "2", "3"), rng.IntN(100); {
			case dice < 45:
				s.put(did, pick(collections...), [2]string{pick(subjects...), pick(subjects[0], "text")}, rkey)
			case dice < 60:
				s.put(did, pick(collections...), [2]string{}, rkey)
			case dice < 70:
				s.setInactive(rng.IntN(3) == 0, did)
			case dice < 77:
				s.takeDown(did, rng.IntN(3) == 0)
			case dice < 95:
				s.do(func(t *txn) error {
					for _, repo := range s.veil.unsettledRepos(10) {
						t.settle(repo, 1+rng.IntN(3))
					}
					return nil
				})
			case dice < 97:
				require.NoError(t, s.settleLinks(t.Context()))
				require.Empty(t, s.veil.unsettledRepos(1))
			case dice < 99:
				require.NoError(t, s.store.Close())
				s.start(s.deps, s.tallyRule)
			default:
				s.KeepLinks(false)
				require.Zero(t, s.linkKeys())
				s.setInactive(!s.inactive[did], did)
				s.KeepLinks(true)
				require.NoError(t, s.buildLinks(t.Context()))
			}
			subject := pick(subjects...)
			q := about(subject)
			if q.Collection = syntax.NSID(pick("", "a.b.c", "a.b.d")); q.Collection != "" {
				q.Path = pick("", "a", "a", "b")
			}
			if rng.IntN(3) == 0 {
				q.DIDs = []syntax.DID{anyone(), anyone(), anyone(), "did:web:stranger.test"}
			}
			s.check(subject, q, 1+rng.IntN(5))
		}
		require.NotZero(t, s.state().Links.LastTally)
		for l := range s.records {
			s.put(l.DID, l.Collection, [2]string{}, l.RKey)
			s.setInactive(false, l.DID)
			s.takeDown(l.DID, false)
		}
		require.NoError(t, s.settleLinks(t.Context()))
		require.Zero(t, s.linkKeys(), "nothing outlives the records")
		require.Zero(t, s.state().Links.Count)
	}
}

func TestWritesOnBothSidesOfABuild(t *testing.T) {
	const first, second = "did:web:first.test", "did:web:second.test"
	s := newStepped(t, tallyRule{least: 10, odds: 1})
	s.KeepLinks(false)
	s.put("did:web:a.test", "a.b.c", [2]string{first}, numbered("%04d", chunkRecords+100)...)
	s.put("did:web:b.test", "a.b.c", [2]string{first}, "1", "2")
	s.KeepLinks(true)
	s.do((*txn).continueLinks)
	require.NoError(t, s.store.Close())
	s.start(s.deps, s.tallyRule)
	total, err := s.CountLinks(about(first))
	require.NoError(t, err)
	require.Equal(t, LinkTotal{LinkCount{chunkRecords, 1}, true}, total)
	require.EqualValues(t, chunkRecords, s.linkStats(new(s.state())).RecordsDone)

	s.put("did:web:a.test", "a.b.c", [2]string{second}, "0000", "0999", "1000", "1001")
	s.put("did:web:a.test", "a.b.c", [2]string{}, "0001", "1002")
	s.put("did:web:new.test", "a.b.c", [2]string{second, first}, "1")
	s.setInactive(true, "did:web:b.test")
	require.NoError(t, s.buildLinks(t.Context()))
	s.check(first, about(first), 1000)
	s.check(second, about(second), 1000)
}

func TestWorkOfAQueryIsBounded(t *testing.T) {
	const subject = "did:web:subject.test"
	s, q := newStepped(t, tallyRule{least: 10, odds: 1}), about(subject)
	q.Collection, q.Path = "a.b.c", "a"
	s.put("did:web:spam.test", "a.b.c", [2]string{subject}, numbered("z%05d", linkBudget+100)...)
	s.put("did:web:honest.test", "a.b.c", [2]string{subject}, "a")
	s.setInactive(true, "did:web:spam.test")
	page, err := s.Links(q, "", 10, false)
	require.NoError(t, err)
	require.Empty(t, page.Items)
	require.NotEmpty(t, page.Cursor)
	s.check(subject, q, 10)

	var crowd []syntax.DID
	for _, did := range numbered("did:web:%d.test", linkBudget/seekCost) {
		crowd = append(crowd, syntax.DID(did))
		s.put(syntax.DID(did), "a.b.c", [2]string{subject}, "a")
	}
	s.setInactive(true, crowd...)
	total, err := s.CountLinks(q)
	require.NoError(t, err)
	require.True(t, total.Incomplete, "too many have left at once")
	require.NoError(t, s.settleLinks(t.Context()))
	s.check(subject, q, 10)
}
