package main

import (
	"flag"
	"fmt"
	"os"
	"slices"
	"strings"
	"text/tabwriter"
)

var (
	runs     = flag.Int("runs", 1, "how often ingest and fanout measure each row; they report medians")
	rowNames = flag.String("rows", "", "the rows of ingest (500,2000,flat,tls500,tls2000) and fanout (tls500,plain2000) to measure, or targets; all if empty")
)

// row is one way to load a subject.
type row struct {
	name string
	// rate is in events a second, or 0 for a backlog.
	rate   int
	secure bool
	// target rows are those that -rows targets selects.
	target bool
}

func (r row) events() int {
	if r.rate == 0 {
		return pacedEvents()
	}
	return int(duration.Seconds() * float64(r.rate))
}

func chosen(rows ...row) []row {
	names := strings.Split(*rowNames, ",")
	rows = slices.DeleteFunc(rows, func(r row) bool {
		return *rowNames != "" && !slices.Contains(names, r.name) && (!r.target || !slices.Contains(names, "targets"))
	})
	if len(rows) == 0 || *runs < 1 {
		check(fmt.Errorf("-rows %q and -runs %d leave nothing to measure", *rowNames, *runs))
	}
	return rows
}

// sample is one measurement of one subject on one row.
type sample struct {
	usage
	// cost is microseconds of CPU for each unit of work, and peerCost the peer's in the same run, or 0.
	cost, peerCost, rate float64
}

type cell struct{ row, subject string }

// table gathers samples over several runs.
type table struct {
	unit    string
	order   []cell
	samples map[cell][]sample
}

func newTable(unit string) *table { return &table{unit: unit, samples: map[cell][]sample{}} }

func (t *table) add(r row, subject string, s sample) {
	c := cell{r.name, subject}
	if t.samples[c] == nil {
		t.order = append(t.order, c)
	}
	t.samples[c] = append(t.samples[c], s)
	fmt.Printf("run %d, %s, %s: %.1f µs CPU per %s\n", len(t.samples[c]), r.name, subject, s.cost, t.unit)
}

// print gives medians. A ratio is taken within each run, since the machine's speed drifts.
func (t *table) print(rows []row) {
	out := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)
	fmt.Fprintf(out, "\nrow\tprogram\tCPU per %s\tless than the peer\tevents/s\tp50, p99\tmemory\n", t.unit)
	for _, r := range rows {
		for _, c := range t.order {
			if c.row == r.name {
				fmt.Fprintf(out, "%s\t%s\t%s\n", c.row, c.subject, summarise(t.samples[c]))
			}
		}
	}
	check(out.Flush())
}

func summarise(samples []sample) string {
	spread := func(figure func(sample) float64) (low, median, high float64) {
		var all []float64
		for _, s := range samples {
			all = append(all, figure(s))
		}
		slices.Sort(all)
		n := len(all)
		return all[0], (all[(n-1)/2] + all[n/2]) / 2, all[n-1]
	}
	median := func(figure func(sample) float64) float64 { _, m, _ := spread(figure); return m }
	var ratio, latency string
	if low, mid, high := spread(func(s sample) float64 { return s.peerCost / s.cost }); mid > 0 {
		ratio = fmt.Sprintf("%.1f× (%.1f–%.1f)", mid, low, high)
	}
	if p99 := median(func(s sample) float64 { return s.p99 }); p99 > 0 {
		latency = fmt.Sprintf("%.0f ms, %.0f ms", median(func(s sample) float64 { return s.p50 }), p99)
	}
	return fmt.Sprintf("%.1f µs\t%s\t%.0f\t%s\t%.0f MB", median(func(s sample) float64 { return s.cost }), ratio,
		median(func(s sample) float64 { return s.rate }), latency, median(func(s sample) float64 { return s.peakMB }))
}
