package e2e_test

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/bluesky-social/indigo/atproto/syntax"
	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/firehose"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/shard"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/simnet"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/testclient"
)

// shardOf is an account's shard, of two.
func shardOf(a *simnet.Account) shard.Key { return shard.KeyOf(a.DID) % 2 }

// replayTo reads a node's firehose from its start, up to an event.
func replayTo(s *server, last simnet.Event) (frames []*firehose.Frame) {
	s.T.Helper()
	conn, err := s.Dial(firehose.Path + "?cursor=0")
	require.NoError(s.T, err)
	defer conn.Close()
	for key := last.Key(); len(frames) == 0 || simnet.Key(frames[len(frames)-1]) != key; {
		require.NoError(s.T, conn.SetReadDeadline(time.Now().Add(3*testclient.Patience)))
		_, raw, err := conn.ReadMessage()
		require.NoError(s.T, err)
		frames = append(frames, testclient.Parse(s.T, [][]byte{raw})...)
	}
	return frames
}

func framesOf(frames []*firehose.Frame, a *simnet.Account) []*firehose.Frame {
	return slices.DeleteFunc(slices.Clone(frames), func(f *firehose.Frame) bool { return f.DID != a.DID })
}

func kindsOf(frames []*firehose.Frame, a *simnet.Account) (kinds []firehose.Kind) {
	for _, f := range framesOf(frames, a) {
		kinds = append(kinds, f.Kind)
	}
	return kinds
}

func statusesOf(frames []*firehose.Frame, a *simnet.Account) (statuses []string) {
	for _, f := range framesOf(frames, a) {
		if f.Kind == firehose.Account {
			statuses = append(statuses, api.StatusName(f.Active, f.Status))
		}
	}
	return statuses
}

// checkRestored holds an account that was withheld for a time to what consumers
// are promised: nothing comes twice, and a #sync makes up for each commit that does not come.
func checkRestored(frames []*firehose.Frame, a *simnet.Account, posted []simnet.Event) error {
	seen, synced := map[string]bool{}, syntax.TID("")
	for _, f := range framesOf(frames, a) {
		key := simnet.Key(f)
		if f.Kind == firehose.Sync {
			synced = max(synced, f.Rev)
		}
		if seen[key] && f.Kind != firehose.Account { // a status may share its time with the one that it stands in for
			return fmt.Errorf("%s is repeated", key)
		}
		seen[key] = true
	}
	for _, e := range posted {
		if f := e.Frame(); f.DID == a.DID && !seen[e.Key()] && f.Rev > synced {
			return fmt.Errorf("%s is lost, and the last #sync has rev %s", e.Key(), synced)
		}
	}
	return nil
}

func (c *trial) finish() {
	t := c.t
	c.events = append(c.events, c.stopSteady()...)
	var others []simnet.Event
	for _, stop := range c.stopOthers {
		others = append(others, stop()...)
	}
	for _, s := range c.nodes() {
		s.awaitSettings(c.wanted(), c.unseeded...)
	}
	for _, s := range c.ingest {
		s.AwaitRead(append(c.hosts, c.crowded)...)
	}

	// A #sync or an admission may still be on its way.
	var frames []*firehose.Frame
	var last simnet.Event
	err := errors.New("not yet checked")
	for deadline := time.Now().Add(2 * testclient.Patience); err != nil && time.Now().Before(deadline); time.Sleep(500 * time.Millisecond) {
		for _, s := range c.ingest {
			s.awaitCluster("has no lag", func(c *api.ClusterStats) bool { return c.Lag == 0 && c.Error == "" })
		}
		for _, a := range c.steady { // one post from each, which follows all of its shard's earlier events
			last = a.Post("the end")
			a.Publish(last)
			c.events = append(c.events, last)
		}
		for _, f := range c.followers {
			patiently(t, "the consumer has every event", func() bool { return len(c.ofSteady(testclient.Parse(t, f.seen()))) >= len(c.events) })
		}
		last = c.steady[0].Post("the very end")
		c.steady[0].Publish(last)
		c.events = append(c.events, last)
		frames = replayTo(c.edges[0], last)
		err = errors.Join(c.checkSuspects(frames, others), c.checkCrowd(frames, others))
	}
	require.NoError(t, err)

	testclient.RequireEvents(t, c.events, c.ofSteady(frames))
	requireSame(t, rawOf(frames), rawOf(replayTo(c.edges[1], last)))
	for _, f := range c.followers {
		patiently(t, "the consumer has every event", func() bool { return len(c.ofSteady(testclient.Parse(t, f.seen()))) >= len(c.events) })
		requireSame(t, rawOf(c.ofSteady(frames)), rawOf(c.ofSteady(testclient.Parse(t, f.seen()))))
	}
	t.Logf("%d events; %d of %d in the crowd admitted", len(frames), c.limit, len(c.crowd))
}

func rawOf(frames []*firehose.Frame) (raw [][]byte) {
	for _, f := range frames {
		raw = append(raw, f.Raw)
	}
	return raw
}

// ofSteady leaves out the accounts that were withheld, but no #info or error.
func (c *trial) ofSteady(frames []*firehose.Frame) []*firehose.Frame {
	others := map[syntax.DID]bool{}
	for _, a := range slices.Concat(c.suspects, c.crowd) {
		others[a.DID] = true
	}
	return slices.DeleteFunc(slices.Clone(frames), func(f *firehose.Frame) bool { return others[f.DID] })
}

func (c *trial) checkSuspects(frames []*firehose.Frame, posted []simnet.Event) (err error) {
	for i, a := range c.suspects {
		want := []string{"active", "takendown", "active"}
		if i == 0 {
			want = want[:2]
			require.Len(c.t, framesOf(frames, a), 2, "an edge serves nothing but the status of an account that is taken down")
		} else {
			err = errors.Join(err, checkRestored(frames, a, posted))
		}
		require.Equal(c.t, want, statusesOf(frames, a), "suspect %d", i)
		for _, f := range framesOf(frames, a) {
			during := f.Kind == firehose.Commit && f.When().After(c.hidden[a.DID][0]) && f.When().Before(c.hidden[a.DID][1])
			require.False(c.t, during, "%s was made while suspect %d was taken down", simnet.Key(f), i)
		}
	}
	return err
}

func (c *trial) checkCrowd(frames []*firehose.Frame, posted []simnet.Event) (err error) {
	var views []map[syntax.DID]string
	for _, s := range c.ingest {
		views = append(views, ownStatuses(s))
	}
	active := 0
	for _, a := range c.crowd {
		told, allowed := statusesOf(frames, a), []string{"active", "throttled", "throttled active"}
		if !slices.Contains(allowed, strings.Join(told, " ")) {
			err = errors.Join(err, fmt.Errorf("%s is announced as %q", a.DID, told))
			continue
		}
		status := told[len(told)-1]
		for _, i := range []shard.Key{shardOf(a), shardOf(a) + 2} {
			if has := views[i][a.DID]; has != status {
				err = errors.Join(err, fmt.Errorf("%s is %s in the stream, but %s on node %d", a.DID, status, has, i))
			}
		}
		if status == "active" {
			active++
			err = errors.Join(err, checkRestored(frames, a, posted))
		} else if slices.Contains(kindsOf(frames, a), firehose.Commit) {
			err = errors.Join(err, fmt.Errorf("%s has commits, but is throttled", a.DID))
		}
	}
	require.LessOrEqual(c.t, active, c.limit)
	if active < min(c.limit, len(c.crowd)) {
		err = errors.Join(err, fmt.Errorf("%d accounts are admitted, under a limit of %d", active, c.limit))
	}
	return err
}
