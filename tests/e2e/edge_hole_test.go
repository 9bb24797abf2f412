package e2e_test

import (
	"fmt"
	"testing"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/firehose"
)

func TestEdgeAnnouncesWhatLeftTheStreamWhileItWasDown(t *testing.T) {
	const events = "/xrpc/network.bsky.jetstream.subscribeEvents?cursor=0&kinds=commit"
	sim, n := network(t), newNATS(t)
	require.NoError(t, n.Start(largePayload))
	hosts, accounts, joined := populate(sim, 1, 1)
	stream := "nats " + n.URL() + " {\nstream FIREHOSE\n}"
	run(t, simulated(sim, pds(hosts...), "publish "+stream))
	steady, away := run(t, simulated(sim, "mirror "+stream)), run(t, simulated(sim, "mirror "+stream))
	away.Firehose("cursor=0").Expect(joined)
	away.Kill()
	for i := range 3 {
		accounts[0].Publish(accounts[0].Post(fmt.Sprint("post ", i)))
	}
	whole := steady.Firehose("cursor=5").Await(3)

	conn, err := nats.Connect(n.URL())
	require.NoError(t, err)
	defer conn.Close()
	js, err := jetstream.New(conn)
	require.NoError(t, err)
	stored, err := js.Stream(t.Context(), "FIREHOSE")
	require.NoError(t, err)
	require.NoError(t, stored.Purge(t.Context(), jetstream.WithPurgeSequence(7)))

	require.NoError(t, away.Start())
	for range 2 { // as it happens, and from the disk
		feed := away.Firehose("cursor=5")
		require.Equal(t, firehose.OutdatedCursor, feed.Frames(2)[0].Name)
		require.Equal(t, whole[2], feed.Await(2)[1])
		messages := away.Listen(events).Await(2)
		require.Contains(t, string(messages[0]), firehose.OutdatedCursor)
		require.Equal(t, steady.Listen(events).Await(3)[2], messages[1], "every edge gives an op the same seq")
		away.crash()
	}
}
