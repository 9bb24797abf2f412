package e2e_test

import (
	"fmt"
	"slices"

	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/process"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/simnet"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/testclient"
)

const (
	simCollection = "com.example.thing"
	simSubjects   = 4
)

// simSubject gives most records to the first subject, so that it has a stored count and the others do not.
func simSubject(n uint64) string {
	if n %= 4 * simSubjects; n >= simSubjects {
		n = 0
	}
	return fmt.Sprint("at://did:web:author.test/app.bsky.feed.post/", n)
}

func (s *simulation) withIndex(more ...string) []string {
	return slices.Concat(s.options, []string{"index {", "mode full"}, more, []string{"}"})
}

// rebuildLinks drops the links, and leaves them to be built again among the next faults.
func (s *simulation) rebuildLinks() {
	s.played["rebuild of the links"]++
	for _, options := range [][]string{s.withIndex(), s.withIndex("backlinks")} {
		require.NoError(s.T, s.Configure(process.OpenAdmin, options...))
		require.NoError(s.T, s.Reload())
	}
}

// checkLinks holds lists and counts against a recomputation from the network, once the index has its records.
func (s *simulation) checkLinks(accounts []*simnet.Account) {
	testclient.Eventually(s.T, "the links are built", func() bool { return !s.Stats().Index.Backlinks.Building })
	for n := range uint64(simSubjects) {
		s.AwaitLinked(simSubject(n), simCollection, accounts...)
	}
	require.NotZero(s.T, s.Backlinks(simSubject(0), simCollection+":subject.uri").Count)
}
