package home

import (
	"fmt"
	"math"
	"time"

	"github.com/dustin/go-humanize"
)

// tone is how much a finding matters, and the class that colours it.
type tone string

const (
	neutral tone = "neutral"
	good    tone = "good"
	warn    tone = "warn"
	bad     tone = "bad"
)

// finding is something that is so, and what to do about it.
type finding struct {
	Tone          tone
	Title, Advice string
	// Quote is the particulars. It alone may hold a stranger's words.
	Quote string
}

// answer is one card of a look-up. The template gets only these types, and never
// the engine's own, so nothing is shown unless a rule has chosen it.
type answer struct {
	Kind, Subject string
	Verdict       finding
	Facts         []fact
	Gauges        []gauge
	Rejections    []rejection
	// Crawl is a host for which requesting a crawl would help.
	Crawl string
	// Handle is the subject, where it may be a handle too.
	Handle string
	// blocks is set for a PDS whose state keeps back, or delays, all its accounts.
	blocks bool
}

type fact struct{ Name, Value string }

// gauge is how near a limit is.
type gauge struct {
	Tone       tone
	Name, Text string
	Percent    int
}

type rejection struct {
	finding
	// Reason is the name that /stats and the manual use.
	Reason, When, DID string
}

// nearPercent matches the hydrant_host_near_limit event.
const nearPercent = 80

func gaugeOf(name string, used, limit float64) gauge {
	g := gauge{Tone: good, Name: name, Text: number(used) + " of " + number(limit), Percent: 100}
	if used < limit {
		g.Percent = int(100 * used / limit)
	}
	switch {
	case g.Percent == 100:
		g.Tone = bad
	case g.Percent >= nearPercent:
		g.Tone = warn
	}
	return g
}

// number keeps a decimal only where rounding would hide that something happens.
func number(n float64) string {
	if n < 10 {
		return humanize.Ftoa(math.Round(n*10) / 10)
	}
	return humanize.Commaf(math.Round(n))
}

func count(n int64, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return humanize.Comma(n) + " " + noun
}

// span gives a length of time in the largest unit of which it has two.
func span(seconds float64) string {
	for _, unit := range []struct {
		seconds float64
		name    string
	}{{86400, "day"}, {3600, "hour"}, {60, "minute"}} {
		if seconds >= 2*unit.seconds {
			return count(int64(seconds/unit.seconds), unit.name)
		}
	}
	return count(int64(seconds), "second")
}

func ago(then, now time.Time) string {
	if now.Sub(then) < 2*time.Second {
		return "just now"
	}
	return fmt.Sprint(span(now.Sub(then).Seconds()), " ago")
}
