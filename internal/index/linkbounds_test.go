package index

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/backlink"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/dagcbor"
	"github.com/caddy-hydrant/caddy-hydrant/internal/index/kv"
)

func TestAQueryThatOutlastsTheLinksShowsNothingWithheld(t *testing.T) {
	const subject = "did:web:subject.test"
	s := newStepped(t, defaultTallyRule)
	s.put("did:web:spam.test", "a.b.c", [2]string{subject}, "1")
	s.takeDown("did:web:spam.test", true)
	_, err := s.viewLinks(about(subject), func(*linkReader) error {
		s.KeepLinks(false)
		s.KeepLinks(true)
		return nil
	})
	require.ErrorContains(t, err, "try again")
}

// denseRecord has the subject at as many paths as count.
func denseRecord(subject string) content {
	w := dagcbor.Writer{}.Map(backlink.MaxLinks)
	for _, key := range numbered("%03d", backlink.MaxLinks) {
		w = w.Text(key).Text(subject)
	}
	return content{cbor: w}
}

func TestATransactionChangesABoundedNumberOfLinks(t *testing.T) {
	const did, records = "did:web:dense.test", chunkLinks/backlink.MaxLinks + 4
	s := newStepped(t, defaultTallyRule)
	var job Job
	s.do(func(t *txn) error {
		return t.edit(did, func(r *repo) error { r.track(Urgent); r.lane.Host = 1; job = r.job(); return nil })
	})
	// download returns how many links there are as its last transaction ends, and before that one.
	download := func(rkeys ...string) (before, after int64) {
		d := newDiffer(s.Index, job, "", nil)
		for _, rkey := range rkeys {
			require.NoError(t, d.add("a.b.c", item{rkey, denseRecord("a:b")}))
		}
		require.NoError(t, d.finish(func(t *txn, _ *repo) { before, after = s.state().Links.Count, t.Links.Count }))
		return before, after
	}
	const all = records * backlink.MaxLinks
	before, after := download(numbered("%03d", records)...)
	require.Equal(t, []int64{chunkLinks, all}, []int64{before, after}, "a download")

	s.KeepLinks(false)
	s.KeepLinks(true)
	s.do((*txn).continueLinks)
	require.EqualValues(t, chunkLinks, s.state().Links.Count, "a build")
	require.NoError(t, s.buildLinks(t.Context()))
	require.EqualValues(t, all, s.state().Links.Count)

	before, after = download("000")
	require.Equal(t, []int64{all - chunkLinks, backlink.MaxLinks}, []int64{before, after}, "a download that deletes")
}

func TestDeletedLinksDoNotSlowQueriesForLong(t *testing.T) {
	const did, subject = "did:web:spam.test", "did:web:subject.test"
	for _, list := range []func(*linkReader){
		func(lr *linkReader) { lr.page(position{}, 10) },
		func(lr *linkReader) {
			for range lr.linkers(topic(lr.prefix[1:]), 0) {
				lr.spend(1)
			}
		},
	} {
		s, q := newStepped(t, tallyRule{least: 10, odds: 1}), about(subject)
		q.Collection, q.Path = "a.b.c", "a"
		s.litter.least = 500
		s.put("did:web:honest.test", "a.b.c", [2]string{subject}, "a")
		s.put(did, "a.b.c", [2]string{subject}, numbered("z%04d", 1000)...)
		s.put(did, "a.b.c", [2]string{}, numbered("z%04d", 1000)...)
		skipped := func() (w kv.Waste) {
			_, err := s.viewLinks(q, func(lr *linkReader) error { list(lr); w = lr.Waste(); return nil })
			require.NoError(t, err)
			return w
		}
		require.GreaterOrEqual(t, skipped().Keys, 1000)
		require.NoError(t, s.clearLitter(t.Context()))
		require.Less(t, skipped().Keys, 10)
		s.check(subject, q, 10)
	}
}

// The store keeps the key of a deletion, even of one whose row never reached a file.
func TestAShortLivedLinkLeavesTheDisk(t *testing.T) {
	s, q := newStepped(t, defaultTallyRule), about("did:web:secret.test")
	for _, subject := range numbered("did:web:%d.test", 100) {
		s.put("did:web:a.test", "a.b.c", [2]string{subject}, subject[8:])
	}
	s.put("did:web:a.test", "a.b.c", [2]string{"did:web:secret.test"}, "x")
	s.put("did:web:a.test", "a.b.c", [2]string{}, "x")
	require.NoError(t, s.scrub(t.Context()))
	_, err := s.viewLinks(q, func(lr *linkReader) error { require.Zero(t, lr.Waste().Keys); return nil })
	require.NoError(t, err)
}
