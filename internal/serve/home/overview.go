package home

import (
	"fmt"
	"time"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/engine"
)

// overviewAge is how long one overview serves. Making it takes the lock of every
// source, so visitors must not decide how often that happens.
const overviewAge = 2 * time.Second

// overview is what the page says of the server itself.
type overview struct {
	Role, About string
	Health      finding
	Figures     []fact
	// CrawlNote says what the crawl form does. It is empty where there is none.
	CrawlNote            string
	HasIndex, HasHandles bool

	viaRelays bool
}

func (p *Page) overview() overview {
	p.mu.Lock()
	defer p.mu.Unlock()
	if now := time.Now(); now.After(p.expires) {
		stats, options := p.engine.Stats(), p.engine.Options()
		p.latest, p.expires = describeServer(&stats, options, p.engine.Ingest.Intake().Open, p.engine.Clustered()), now.Add(overviewAge)
		p.latest.viaRelays = p.engine.Ingest.ReadsRelays()
		if p.engine.Health() != nil && stats.StorageError == "" {
			p.latest.Health = finding{Tone: warn, Title: "Not ready", Advice: "It is starting or stopping. Try again in a minute."}
		}
	}
	return p.latest
}

// health words the server's state without the errors' texts, which name files and servers.
func health(s *api.Stats, isEdge bool) finding {
	switch {
	case s.StorageError != "":
		return finding{Tone: bad, Title: "Storage is failing", Advice: "No new events are read until that is mended. Earlier ones can still be replayed."}
	case !s.Ingestion.Firehose:
		return finding{Tone: warn, Title: "Paused", Advice: "Its operator has paused the reading of new events. Earlier ones can still be replayed."}
	case s.Cluster != nil && !s.Cluster.Connected:
		return finding{Tone: bad, Title: "Cut off from its cluster", Advice: "It reconnects by itself, and goes on from the same place."}
	case s.Cluster != nil && len(s.Cluster.Uncovered) > 0:
		return finding{Tone: warn, Title: "Partly down", Advice: "The node for a share of the accounts is down. Their events wait until it is back."}
	case isEdge:
	case s.Sources.Total == 0:
		return finding{Tone: neutral, Title: "No sources yet", Advice: "It has nothing to read until a PDS or a relay is added."}
	case s.Sources.Connected == 0:
		return finding{Tone: bad, Title: "Not connected", Advice: "None of its sources can be reached. It keeps trying."}
	}
	return finding{Tone: good, Title: "Healthy"}
}

// describeServer words a server that takes new hosts if open, and whose cluster answers for it if clustered.
func describeServer(s *api.Stats, options *engine.Options, open, clustered bool) overview {
	_, hasUpstream := options.Upstream()
	mirror := options.Sources.IsMirror
	o := overview{
		Role: "relay", About: "It gathers the network's events, checks their signatures, and passes them on as one stream.",
		Health: health(s, mirror && !hasUpstream), HasIndex: s.Index != nil, HasHandles: options.Handles != nil,
		Figures: []fact{{"Events a second", number(s.Rates.Accepted)}},
	}
	switch {
	case mirror && hasUpstream:
		o.Role, o.About = "mirror", "It repeats another relay's stream as it is, with the same seq, and checks nothing itself."
		o.CrawlNote = "The request is passed on to the relay that feeds this server."
	case mirror:
		o.Role, o.About = "relay's edge", "It serves the stream that the relay's other nodes gather and check."
		if clustered {
			o.CrawlNote = "The request goes to the nodes that read the PDSes."
		}
	case open:
		o.CrawlNote = "Have this server read a new PDS, or try a known one again at once."
	default:
		o.CrawlNote = "This server takes no new hosts on request, but tries a known one again at once."
	}
	if !mirror {
		o.Figures = append(o.Figures, fact{"Hosts connected", number(float64(s.Sources.Connected))}, fact{"Active accounts", number(float64(s.Accounts))})
	}
	if s.Index != nil {
		o.Role, o.About = "relay and index", o.About+" It also keeps the records of chosen accounts."
		if options.Index != nil && options.Index.OnlyTracked {
			o.Role, o.About = "index", "It keeps the records of chosen accounts, and checks and passes on only their events."
		}
		o.Figures = append(o.Figures, fact{"Records kept", number(float64(s.Index.Records))})
	}
	if !options.Shard.Whole() {
		o.About += fmt.Sprintf(" It takes one share of the accounts, %s, and its figures are of that.", options.Shard)
	}
	o.Figures = append(o.Figures, fact{"Replay window", span(float64(s.Log.WindowSecs))})
	return o
}
