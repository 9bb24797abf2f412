package home

import (
	"regexp"
	"strings"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/endpoint"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/firehose"
)

// stream is one that the server offers, with a command that reads it.
type stream struct{ Name, About, URL, Try string }

var plainPath = regexp.MustCompile(`^[\w./-]*$`)

// siteOf reads the address at which the page was asked for. That goes into lines
// that people paste into a shell, so any part that a shell could act on is left out.
func siteOf(secure bool, host, prefix string) endpoint.Endpoint {
	site, err := endpoint.Parse(endpoint.Endpoint{TLS: secure, Host: host}.HTTP())
	if err != nil {
		site = endpoint.Endpoint{TLS: secure, Host: "localhost"}
	}
	if site.Prefix = ""; plainPath.MatchString(prefix) {
		site.Prefix = strings.TrimRight(prefix, "/")
	}
	return site
}

func streamsAt(site endpoint.Endpoint, hasIndex bool) []stream {
	base := site.String()
	asJSON := func(name, about, path, query string) stream {
		return stream{name, about, base + path, "websocat '" + base + path + query + "'"}
	}
	streams := []stream{
		{"Firehose", "Every event with its signed proof, in CBOR.", base + firehose.Path, "goat firehose --relay-host " + base},
		asJSON("Jetstream", "The same events as JSON, filtered by collection or account.", "/subscribe", "?wantedCollections=app.bsky.feed.post"),
		asJSON("Jetstream v2", "For clients of the newer version.", "/xrpc/network.bsky.jetstream.subscribeEvents", "?collections=app.bsky.feed.post"),
	}
	if site.Prefix != "" { // goat takes only a host
		streams[0].Try = "caddy hydrant tail " + base
	}
	if hasIndex {
		streams = append(streams, asJSON("Index", "Every record that is kept here, and then each change.", "/stream", "?cursor=0"))
	}
	return streams
}
