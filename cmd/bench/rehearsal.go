package main

import (
	"errors"
	"flag"
	"fmt"
	"maps"
	"os"
	"time"

	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/livenet"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/process"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/rehearsal"
)

var (
	rehearsalTime = flag.Duration("rehearse", 15*time.Minute, "how long the rehearsal lasts; its phases shrink with it")
	listedHosts   = flag.Int("listed", 6000, "how many hosts the rehearsal's seed lists, of which a third are alive")
)

func (b *bench) rehearsal() {
	if *listedHosts < 60 || *rehearsalTime < time.Second {
		check(errors.New("-listed must be at least 60, and -rehearse at least 1s"))
	}
	r := b.rehearse(rehearsal.Plan{
		Shape:  livenet.Shape{Listed: *listedHosts, Alive: *listedHosts / 3, LookupTime: 150 * time.Millisecond, LookupRate: 200},
		Length: *rehearsalTime, Rate: 500, Surge: 2000,
	})
	p99 := r.Known.Percentile(99)
	judge(append(nothingLost(r),
		target{len(r.Known) > 0 && p99 < 500*time.Millisecond, fmt.Sprintf("p99 for known accounts from %s on: %s (under 500ms)", *rehearsalTime/3, p99)},
		target{r.PeakMB < 600, fmt.Sprintf("peak memory: %.0f MB (under 600); %.0f MB with mapped files", r.PeakMB, r.PeakResidentMB)},
	))
}

// coldStart has only as many hosts as are dialled in two seconds, so that the directory is what it measures.
func (b *bench) coldStart() {
	r := b.rehearse(rehearsal.Plan{
		Shape:  livenet.Shape{Listed: 200, Alive: 200, LookupTime: 250 * time.Millisecond},
		Length: 3 * *duration, Rate: 280, AllNew: true,
	})
	// A relay that is 4% too slow is more than this far behind after a minute.
	p99 := r.New.Percentile(99)
	judge(append(nothingLost(r),
		target{len(r.New) > 0 && p99 < 2*time.Second, fmt.Sprintf("keeps up with 280 new accounts a second: p99 from %s on is %s (under 2s)", *duration, p99)},
	))
}

func (b *bench) rehearse(plan rehearsal.Plan) *rehearsal.Result {
	plan.Example, plan.Wait = string(must(os.ReadFile("Caddyfile.example"))), 30*time.Second
	plan.Progress = func(line string) { fmt.Println(line) }
	r := must(rehearsal.Run(process.NewCaddy(b.path(pureGo), b.newDir()), plan))
	fmt.Println()
	check(r.Compare.WriteText(os.Stdout))
	maps.DeleteFunc(r.Stats.Rejected, func(_ string, n int64) bool { return n == 0 })
	fmt.Printf("\n%d events, %.1f%% by a new account; %d look-ups, and %d refused with 429\n", r.Events, 100*float64(r.Accounts)/float64(r.Events), r.Lookups, r.Refusals)
	fmt.Printf("known accounts: p50 %s, p99 %s; others: p50 %s, p99 %s\n", r.Known.Percentile(50), r.Known.Percentile(99), r.New.Percentile(50), r.New.Percentile(99))
	fmt.Printf("CPU: %.0f%% of a core; sources: %v, %d aliases connected; rejected: %v\n\n",
		100*r.CPU.Seconds()/plan.Length.Seconds(), r.Stats.Sources.ByStatus, r.AliasConnections, r.Stats.Rejected)
	return r
}

type target struct {
	met  bool
	text string
}

func nothingLost(r *rehearsal.Result) []target {
	ours := r.Compare.First
	return []target{
		{ours.LacksCommits == 0 && r.Missing == 0, fmt.Sprintf("commits missing: %d by compare, %d by count (none)", ours.LacksCommits, r.Missing)},
		{r.Unexpected == 0 && ours.Reorders == 0, fmt.Sprintf("commits forged or repeated: %d; reordered: %d (none)", r.Unexpected, ours.Reorders)},
	}
}

func judge(targets []target) {
	var missed error
	for _, t := range targets {
		verdict := "met"
		if !t.met {
			verdict, missed = "NOT MET", errors.New("a target is not met")
		}
		fmt.Printf("%-8s %s\n", verdict, t.text)
	}
	check(missed)
}
