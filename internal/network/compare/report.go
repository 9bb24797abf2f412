package compare

import (
	"fmt"
	"io"
	"strings"
	"text/tabwriter"
)

// Report is the outcome of a comparison.
type Report struct {
	Seconds float64 `json:"seconds"`
	First   Stream  `json:"first"`
	Second  Stream  `json:"second"`
	// Shared counts the events that both streams had.
	Shared int64 `json:"shared"`
	// AtStart counts those that one stream may have sent before the run.
	AtStart int64 `json:"at_start"`
	Delay   Delay `json:"delay_ms"`
	// ByPDS has the hosts with a difference, the worst for the first stream first.
	ByPDS []PDS `json:"by_pds"`
}

// Stream is what was found about one stream.
type Stream struct {
	URL    string `json:"url"`
	Events int64  `json:"events"`
	Faults
	Reading
	Examples []Example `json:"examples"`
}

// Reading counts the mishaps in reading a stream.
type Reading struct {
	Reconnects int64 `json:"reconnects"`
	// Gaps counts the times that the server said it had skipped events.
	Gaps       int64 `json:"gaps"`
	Unreadable int64 `json:"unreadable"`
}

// PDS is what was found about the accounts of one host.
type PDS struct {
	Host   string `json:"host"`
	First  Faults `json:"first"`
	Second Faults `json:"second"`
}

// WriteText prints the report for a person.
func (r *Report) WriteText(out io.Writer) error {
	const maxRows = 40
	var text strings.Builder
	fmt.Fprintf(&text, "In %.0f s the streams shared %d events; %d at the start were left out.\n", r.Seconds, r.Shared, r.AtStart)
	if r.Shared > 0 {
		fmt.Fprintf(&text, "The first was later by %+d ms at the median (p1 %+d ms, p99 %+d ms).\n", r.Delay.P50, r.Delay.P1, r.Delay.P99)
	}
	r.First.describe(&text, "First")
	r.Second.describe(&text, "Second")
	if len(r.ByPDS) > 0 {
		table := tabwriter.NewWriter(&text, 0, 0, 2, ' ', 0)
		fmt.Fprintln(table, "\nPDS\tfirst lacks\trepeats\treorders\tsecond lacks\trepeats\treorders")
		for _, p := range r.ByPDS[:min(len(r.ByPDS), maxRows)] {
			fmt.Fprintf(table, "%s\t%d\t%d\t%d\t%d\t%d\t%d\n", p.Host, p.First.Lacks, p.First.Repeats, p.First.Reorders, p.Second.Lacks, p.Second.Repeats, p.Second.Reorders)
		}
		if err := table.Flush(); err != nil {
			return err
		}
	}
	if len(r.ByPDS) > maxRows {
		fmt.Fprintf(&text, "and %d more, which --json lists\n", len(r.ByPDS)-maxRows)
	}
	_, err := io.WriteString(out, text.String())
	return err
}

func (s *Stream) describe(text *strings.Builder, name string) {
	fmt.Fprintf(text, "\n%s: %s\n  %d events; lacks %d (%d commits), repeats %d, reorders %d\n", name, s.URL, s.Events, s.Lacks, s.LacksCommits, s.Repeats, s.Reorders)
	if s.Reading != (Reading{}) {
		fmt.Fprintf(text, "  %d reconnects, %d announced gaps, %d unreadable frames\n", s.Reconnects, s.Gaps, s.Unreadable)
	}
	for _, e := range s.Examples {
		// A stream's text is quoted, since a terminal would obey some of it.
		fmt.Fprintf(text, "  %s #%s %.200q\n", e.Fault, e.Type, strings.TrimSpace(string(e.DID)+" "+e.Detail))
	}
}
