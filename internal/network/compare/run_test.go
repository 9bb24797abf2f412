package compare

import (
	"context"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/endpoint"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/simnet"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/testclient"
)

func options(t *testing.T, net *simnet.Network, ours, theirs *simnet.Host) Options {
	parse := func(url string) endpoint.Endpoint {
		e, err := endpoint.Parse(url)
		require.NoError(t, err)
		return e
	}
	return Options{Streams: [2]endpoint.Endpoint{parse(ours.URL()), parse(theirs.URL())}, PLC: parse(net.PLC.URL()), Wait: 3 * time.Second}
}

func TestReportByPDS(t *testing.T) {
	t.Parallel()
	net := simnet.New(1)
	defer net.Close()
	ours, theirs := net.NewRelay(), net.NewRelay()
	ours.SetQuirks(simnet.Quirks{Inclusive: true})
	a, b := net.NewAccount(net.NewPDS(), simnet.Style{}), net.NewAccount(net.NewPDS(), simnet.Style{})
	early, a1, a2, a3, b1, b2 := b.Post("early"), a.Post("1"), a.Post("2"), a.Post("3"), b.Post("1"), b.Post("2")
	named := a.Identity()
	stripped := simnet.Event{Identity: new(*named.Identity)}
	stripped.Identity.Handle, stripped.Identity.Time = nil, "2026-01-01T00:00:00Z"

	// Each step is taken once the progress line shows the one before.
	ctx, end := context.WithTimeout(t.Context(), testclient.Patience)
	defer end()
	steps := []struct {
		after string
		do    func()
	}{
		{": 0 shared", func() { ours.Emit(a1); theirs.Emit(early, a1) }},
		{": 1 shared", func() { ours.Disconnect(); ours.Emit(named, a3, b2, b1); theirs.Emit(a2, stripped, a3, a3, b1, b2) }},
		{": 5 shared", end},
	}
	o := options(t, net, ours, theirs)
	o.Progress = func(line string) {
		if len(steps) > 0 && strings.Contains(line, steps[0].after) {
			steps[0].do()
			steps = steps[1:]
		}
	}
	report, err := Run(ctx, o)
	require.NoError(t, err)
	require.Empty(t, steps)
	require.Equal(t, []PDS{
		{Host: a.Home().Name(), First: Faults{Lacks: 1, LacksCommits: 1}, Second: Faults{Repeats: 1}},
		{Host: b.Home().Name(), First: Faults{Reorders: 1}},
	}, report.ByPDS)
	require.Equal(t, int64(1), report.AtStart)
	require.Equal(t, Reading{Reconnects: 1}, report.First.Reading)
	require.Positive(t, report.Delay.P50)

	var text strings.Builder
	require.NoError(t, report.WriteText(&text))
	require.Contains(t, text.String(), `lacks #commit "`+string(a.DID)+" "+a2.Commit.Rev)
	require.Regexp(t, a.Home().Name()+` +1 +0 +0 +0 +1 +0\n`, text.String())
}

func TestAStreamThatFailsIsAnError(t *testing.T) {
	t.Parallel()
	net := simnet.New(1)
	defer net.Close()
	ours, theirs := net.NewRelay(), net.NewRelay()
	o := options(t, net, ours, theirs)
	o.Wait, o.Progress = time.Second, func(string) {
		theirs.Refuse("subscribeRepos", 502)
		theirs.Disconnect()
	}
	_, err := Run(t.Context(), o)
	require.ErrorContains(t, err, "reading ws://"+theirs.Name()+": HTTP 502")
	_, err = Run(t.Context(), o)
	require.ErrorContains(t, err, "connecting to ws://"+theirs.Name())
}
