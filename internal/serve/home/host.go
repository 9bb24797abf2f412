package home

import (
	"fmt"
	"time"

	"github.com/caddy-hydrant/caddy-hydrant/ingest"
	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
)

const (
	// A host that is read further behind than this is late, and not just in transit.
	lateSeconds = 60
	// A rejection colours its host's verdict for this long.
	recent = time.Hour
)

// statuses words each host status, where no more than that is known.
var statuses = map[api.HostStatus]finding{
	api.HostActive:    {Tone: good, Title: "Connected, and getting through", Advice: "If a post is still missing, look up its account."},
	api.HostIdle:      {Tone: warn, Title: "Not connected at the moment", Advice: "It is waiting to be dialled. Request a crawl to have that done now."},
	api.HostOffline:   {Tone: bad, Title: "Not connected: it has failed several times in a row", Advice: checkReachable + " Then request a crawl."},
	api.HostThrottled: {Tone: warn, Title: "Connected, but at a limit", Advice: "Ask this server's operator for higher limits."},
	api.HostBanned:    {Tone: bad, Title: "Banned on this server", Advice: "Nothing is read from it. " + askOperator},
}

// hostVerdict gives the likeliest answer to "why are my posts not getting
// through?". What stops every event comes before what stops some.
func hostVerdict(h *ingest.Standing, paused bool, now time.Time) finding {
	stats := &h.Stats
	switch {
	case h.Status == api.HostBanned:
		return statuses[api.HostBanned]
	case !h.Running && paused:
		return finding{Tone: warn, Title: "Not connected: this server is paused", Advice: "Reading goes on from the same place when its operator resumes it."}
	case !h.Running:
		return finding{Tone: warn, Title: "Disconnected by this server's operator", Advice: "Request a crawl to have it read again."}
	case h.Failing && h.LastFailure != nil:
		return explainFault(h.LastFailure)
	case !h.Connected:
		return statuses[api.HostIdle]
	case stats.ThrottledAccounts > 0 && h.Full:
		return finding{Tone: bad, Title: "Connected, but at its account limit", Advice: fmt.Sprintf(
			"Accounts that were let in get through, but the limit keeps out %s. Ask this server's operator to raise it. Nothing more is needed after that.",
			count(stats.ThrottledAccounts, "account"))}
	case h.Slowed:
		return finding{Tone: warn, Title: "Connected, but read more slowly than it sends", Advice: "It is over a rate limit, so its posts come late. " +
			"None is lost while the PDS still keeps it for replay. If this is its usual rate, ask this server's operator for higher limits."}
	case stats.LagSecs > lateSeconds:
		return finding{Tone: warn, Title: "Connected, and catching up", Advice: "Its events are " + span(stats.LagSecs) +
			" old when they are read. That passes after an outage; if it does not, check the PDS's clock."}
	}
	for _, r := range h.Refusals {
		if explainRejection(r.Kind, "").Tone == bad && now.Sub(time.Unix(r.At, 0)) < recent {
			return finding{Tone: warn, Title: "Connected, but some of its events were refused", Advice: "The reasons are below, with what to do about each."}
		}
	}
	if stats.Received == 0 {
		return finding{Tone: good, Title: "Connected, and waiting for its next event", Advice: "Post something, and look again."}
	}
	return statuses[api.HostActive]
}

func hostFacts(h *ingest.Standing, now time.Time) []fact {
	stats := &h.Stats
	facts := []fact{{"Status", string(h.Status)}}
	if h.Connected && stats.LagSecs < 1 {
		facts = append(facts, fact{"Lag", "under a second"})
	} else if h.Connected {
		facts = append(facts, fact{"Lag", span(stats.LagSecs)})
	}
	if h.RetryInSecs != nil {
		facts = append(facts, fact{"Next attempt", fmt.Sprintf("in %s, after %s", span(float64(*h.RetryInSecs)), count(int64(h.ConsecutiveFailures), "failure"))})
	}
	if h.Cursor != nil {
		facts = append(facts, fact{"Read up to", fmt.Sprint("seq ", *h.Cursor)})
	}
	if stats.AccountLimit == nil {
		facts = append(facts, fact{"Accounts", number(float64(stats.Accounts)) + ", with no limit"})
	}
	if stats.Received > 0 {
		// A duplicate passed too, by another source.
		facts = append(facts, fact{"Events", fmt.Sprintf("%s passed and %s refused or left out, since this server started",
			number(float64(stats.Accepted+stats.Duplicates)), number(float64(stats.Rejected)))})
	}
	if stats.LastGap != nil {
		facts = append(facts, fact{"Gaps", fmt.Sprintf("Events may have been missed %s, last %s. Consumers fetch what they lack from the PDS.",
			count(stats.Gaps, "time"), ago(time.Unix(stats.LastGap.At, 0), now))})
	}
	return facts
}

func hostGauges(h *ingest.Standing) (gauges []gauge) {
	if limit := h.Stats.AccountLimit; limit != nil {
		gauges = append(gauges, gaugeOf("Accounts", float64(h.Places), float64(*limit)))
	}
	gauges = append(gauges, gaugeOf("Events a second", h.Stats.EventsPerSec, h.Limits.PerSecond(h.Stats.Accounts)))
	if h.Limits.PerHour > 0 {
		gauges = append(gauges, gaugeOf("Hourly budget", float64(int64(h.SpentHour+.5)), float64(h.Limits.PerHour)))
	}
	if h.Limits.PerDay > 0 {
		gauges = append(gauges, gaugeOf("Daily budget", float64(int64(h.SpentDay+.5)), float64(h.Limits.PerDay)))
	}
	return gauges
}

// describeHost answers for a PDS that this server reads.
func describeHost(h *ingest.Standing, paused bool, now time.Time) answer {
	a := answer{Kind: "PDS", Subject: h.Host, Verdict: hostVerdict(h, paused, now)}
	a.blocks = !h.Connected || h.Slowed || h.Stats.LagSecs > lateSeconds
	if h.Status == api.HostBanned {
		return a
	}
	a.Facts, a.Gauges = hostFacts(h, now), hostGauges(h)
	if !h.Connected && !paused {
		a.Crawl = h.Host
	}
	for _, r := range h.Refusals {
		when := ago(time.Unix(r.At, 0), now)
		if r.Count > 1 {
			when += ", and " + count(r.Count, "time") + " in all"
		}
		a.Rejections = append(a.Rejections, rejection{explainRejection(r.Kind, r.Detail), r.Kind, when, string(r.DID)})
	}
	return a
}

// describeUnread answers for a host that is no source. Its events may still come by a relay.
func describeUnread(host string, open, viaRelays bool) answer {
	a := answer{Kind: "PDS", Subject: host, Verdict: finding{Tone: warn, Title: "This server does not read it", Advice: "It takes no new hosts on request. " + askOperator}}
	if a.blocks = !viaRelays; open {
		a.Crawl, a.Verdict.Advice = host, "If it is a PDS, request a crawl."
	}
	if viaRelays {
		a.Verdict.Tone, a.Verdict.Title = neutral, "This server does not read it directly"
		a.Verdict.Advice = "Its accounts may still get through by way of another relay: look one of them up. " + a.Verdict.Advice
	}
	return a
}

// describeReportedHost answers with another server's getHostStatus. Its reason
// is left out, since that may be any error's text.
func describeReportedHost(name string, h api.Host) answer {
	a := answer{Kind: "PDS", Subject: name, Facts: []fact{{"Accounts", number(float64(h.AccountCount))}, reported}}
	var known bool
	if a.Verdict, known = statuses[h.Status]; !known {
		a.Verdict = finding{Tone: neutral, Title: "It is known, with no word on its connection", Advice: "Look up one of its accounts."}
	}
	if h.Status == api.HostIdle || h.Status == api.HostOffline {
		a.Crawl = name
	}
	if h.Seq != nil {
		a.Facts = append([]fact{{"Read up to", fmt.Sprint("seq ", *h.Seq)}}, a.Facts...)
	}
	return a
}

var reported = fact{"Reported by", "the server that feeds this one, whose operator can see more"}
