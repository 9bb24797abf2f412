package compare

import (
	"fmt"
	"math"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/bluesky-social/indigo/atproto/syntax"
	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/firehose"
)

// play runs a script. "a1" is a's commit 1, "a@1" its #identity stamped 1, and
// "a!deleted" its #account; "<" is on the first stream, ">" on the second, and "="
// on both. "+5" lets seconds pass, and "|" ends the run.
func play(script string) (l *ledger, now time.Duration) {
	l = newLedger(15 * time.Second)
	for _, word := range strings.Fields(script) {
		now += time.Millisecond
		switch word[0] {
		case '|':
			l.closed = true
			continue
		case '+':
			seconds, _ := strconv.Atoi(word)
			now += time.Duration(seconds) * time.Second
			continue
		}
		f := firehose.Frame{Kind: firehose.Commit, DID: syntax.DID(word[1:2]), Rev: syntax.TID(word[2:])}
		switch word[2] {
		case '@':
			f = firehose.Frame{Kind: firehose.Identity, DID: f.DID, Time: "2026-01-01T00:00:0" + word[3:] + "Z", Handle: "h" + word[3:]}
		case '!':
			f = firehose.Frame{Kind: firehose.Account, DID: f.DID, Status: word[3:]}
		}
		if word[0] != '>' {
			l.add(first, &f, now)
		}
		if word[0] != '<' {
			l.add(second, &f, now)
		}
	}
	return l, now
}

func TestDifferences(t *testing.T) {
	oneCommit := Faults{Lacks: 1, LacksCommits: 1}
	for name, c := range map[string]struct {
		script        string
		first, second Faults
	}{
		"the same":                   {script: "=a1 =b1 =a@1 =a!deleted"},
		"missing from the first":     {script: "=a1 >b1 =a2", first: oneCommit},
		"missing from the second":    {script: "=a1 <a2 =a3", second: oneCommit},
		"the last is missing":        {script: "=a1 >b1 |", first: oneCommit},
		"repeated":                   {script: "=a1 =a2 <a1", first: Faults{Repeats: 1}},
		"reordered":                  {script: "=a1 >a2 >a3 <a3 <a2", first: Faults{Reorders: 1}},
		"accounts interleave":        {script: "<a1 <b1 >b1 >a1"},
		"restamped and stripped":     {script: "=a1 <a@1 <a@2 >a@3 >a@4"},
		"one of two notices":         {script: "=a1 <a@1 >a@3 >a@4", first: Faults{Lacks: 1}},
		"a repeated notice":          {script: "=a1 =a@1 >a@1", second: Faults{Repeats: 1}},
		"a repeat, restamped":        {script: "=a1 <a@1 <a@1 >a@2 >a@3", first: Faults{Repeats: 1}},
		"another status":             {script: "=a1 <a!deleted >a!takendown", first: Faults{Lacks: 1}, second: Faults{Lacks: 1}},
		"a relay's own throttle":     {script: "=a1 >b!throttled"},
		"the second starts earlier":  {script: ">a1 >b1 +2 =a2 =b2"},
		"the first starts earlier":   {script: "<a1 <b1 +2 =a2 =b2"},
		"a notice at the start":      {script: ">a@1 =b1 +60 <a@2 >a@3"},
		"a minute behind":            {script: "<c1 >a1 +30 <c2 >b1 +30 >c1 <c3 | +30 >c2 +30 >c3 <c4 >d1"},
		"a ragged start":             {script: "<a1 <b1 >b1 >c1 +1 >a1"},
		"missing after a ragged one": {script: "<a1 <b1 >b1 +1 >a1 +1 >c1", first: oneCommit},
		"missing within the lag":     {script: "<a1 <b1 >b1 >b2 +1 >a1", first: oneCommit},
		"silent for long at first":   {script: "+60 >a1 =b1", first: oneCommit},
		"silent throughout":          {script: ">a1", first: oneCommit},
		"late, but there":            {script: "=a1 >a2 +500 =b1 <a2"},
	} {
		t.Run(name, func(t *testing.T) {
			l, _ := play(c.script)
			l.forget(math.MaxInt64)
			require.Equal(t, [2]Faults{c.first, c.second}, l.findings.total)
			require.Empty(t, l.byKey)
			require.Empty(t, l.accounts)
		})
	}
}

func TestWhenToStopWaiting(t *testing.T) {
	const end = time.Minute
	for script, want := range map[string]bool{
		"=a1 +60 |":                       true,
		">b1 =a1 +60 |":                   true,
		"=a1 +59 >a2 +1 | +14":            false,
		"=a1 +59 >a2 +1 | +16":            true,
		"=a1 +59 >a2 >a3 +1 | +9 <a2 +14": false,
		">a1 +40 <a1 +19 >a2 +1 | +30":    false,
	} {
		l, now := play(script)
		require.Equal(t, want, l.settled(end, now), script)
	}
}

func TestMemoryIsBounded(t *testing.T) {
	const events = maxEvents + 20_000
	l := newLedger(time.Second)
	for i := range events {
		l.add(second, &firehose.Frame{Kind: firehose.Commit, DID: syntax.DID(fmt.Sprint(i))}, 0)
	}
	require.LessOrEqual(t, max(len(l.queue), len(l.byKey), len(l.accounts)), maxEvents)
	l.forget(math.MaxInt64)
	require.Equal(t, int64(events), l.findings.total[first].Lacks)
	require.Len(t, l.findings.byDID, maxAccounts)
	require.Len(t, l.findings.examples[first], maxExamples)
}

func TestDelays(t *testing.T) {
	d := delays{}
	for ms := range 10_001 {
		d.note(time.Duration(ms-2000) * time.Millisecond)
	}
	require.Equal(t, Delay{P1: -1900, P50: 3000, P99: 7900}, d.summary())
	require.Less(t, len(d), 3000)
}
