package query_test

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/engine/cluster/query"
)

// node is on a bus in memory. One that is frozen neither speaks nor closes its connection.
type node struct {
	*query.Peers
	all             *[]*node
	frozen, failing atomic.Bool
	leave           context.CancelFunc
}

func (n *node) Connected() bool { return true }

func (n *node) Announce(message []byte) {
	for _, other := range *n.all {
		if !n.frozen.Load() {
			other.Hear(message)
		}
	}
}

func (n *node) Ask(ctx context.Context, id string, question []byte) ([]byte, error) {
	for _, other := range *n.all {
		if other.ID == id && !other.frozen.Load() {
			return other.Answer(ctx, question), nil
		}
	}
	<-ctx.Done()
	return nil, ctx.Err()
}

func start(t *testing.T, shards ...string) (all []*node) {
	for i, share := range shards {
		n := &node{all: &all}
		n.Peers = query.NewPeers(query.Local{
			Describe: func() api.ClusterNode { return api.ClusterNode{Name: string(rune('a' + i)), Shard: share} },
			Answer: func(context.Context, query.Question) (query.Answer, error) {
				if n.failing.Load() {
					return query.Answer{}, errors.New("the disk fails")
				}
				return query.Answer{Shard: share}, nil
			},
		})
		all = append(all, n)
	}
	var running sync.WaitGroup
	t.Cleanup(running.Wait)
	for _, n := range all {
		var ctx context.Context
		ctx, n.leave = context.WithCancel(t.Context())
		running.Go(func() { n.Run(ctx, n) })
	}
	return all
}

func TestNodesThatFreezeFailOrLeave(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		nodes := start(t, "", "0/2", "1/2", "1/2")
		edge, single, doubled, twin := nodes[0], nodes[1], nodes[2], nodes[3]
		list := func() (answers int, took time.Duration, err error) {
			began := time.Now()
			all, err := edge.Peers.Ask(t.Context(), query.Question{Kind: query.OfRepos, Limit: 1})
			return len(all), time.Since(began), err
		}
		requireList := func(answers int, took time.Duration, why string) {
			t.Helper()
			gotAnswers, gotTime, err := list()
			require.NoError(t, err, why)
			require.Equal(t, answers, gotAnswers, why)
			require.Equal(t, took, gotTime, why)
		}
		_, _, err := list()
		require.NoError(t, err, "a node that has just started waits to hear of the others")
		time.Sleep(10 * time.Second)

		doubled.frozen.Store(true)
		synctest.Wait()
		requireList(2, 3*time.Second, "its twin stands in")
		requireList(2, 0, "it is waited for only once")
		doubled.frozen.Store(false)
		time.Sleep(2 * time.Second)
		requireList(3, 0, "it is back")

		twin.failing.Store(true)
		requireList(2, 0, "a failure is no answer")
		single.failing.Store(true)
		_, _, err = list()
		require.EqualError(t, err, "no live node answers for shard 0/2")

		single.leave()
		synctest.Wait()
		live, uncovered := edge.Describe()
		require.Len(t, live, 3, "one that leaves is missed at once")
		require.Equal(t, []string{"0/2"}, uncovered)

		doubled.frozen.Store(true)
		twin.frozen.Store(true)
		time.Sleep(6 * time.Second)
		live, uncovered = edge.Describe()
		require.Equal(t, []api.ClusterNode{{Name: "a", Self: true}}, live)
		require.Equal(t, []string{"0/2", "1/2"}, uncovered)
	})
}

func TestAnAnswerIsBoundedWhateverTheQuestion(t *testing.T) {
	peers := query.NewPeers(query.Local{Answer: func(context.Context, query.Question) (query.Answer, error) {
		t.Error("a bad question was passed on")
		return query.Answer{}, nil
	}})
	for _, question := range []string{`{"kind":"repos","limit":1001}`, `{"kind":"hosts"}`, `{`} {
		require.Contains(t, string(peers.Answer(t.Context(), []byte(question))), `"failure"`, question)
	}
}
