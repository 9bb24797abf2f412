package home

import (
	"context"
	"encoding/json"
	"net/http"
	"net/url"
	"strings"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/api/httpio"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/endpoint"
)

// maxForm leaves room for a hostname in which every byte is escaped.
const maxForm = 4 * maxTyped

var notAHostname = finding{Tone: bad, Title: "That is no hostname", Advice: "Enter only the name of the PDS, such as pds.example.com."}

// explainCrawlRefusal words an error of requestCrawl, whose own message may hold this server's addresses.
func explainCrawlRefusal(e *api.Error) finding {
	f := finding{Tone: bad, Title: "The request could not be passed on", Advice: "Try again later, or tell this server's operator."}
	switch {
	case e.Name == "HostBanned":
		return statuses[api.HostBanned]
	case e.Name == "HostNotFound":
		f.Title = "It does not answer as a PDS"
		f.Advice = strings.TrimSpace(causeOf(e.Message) + " It must serve /xrpc/com.atproto.server.describeServer to the Internet, over HTTPS.")
	case e.Status == http.StatusTooManyRequests:
		f.Tone, f.Title, f.Advice = warn, "Too many requests for now", "You have asked very often, or today's new hosts have all been taken. Try again later."
	case e.Status == http.StatusForbidden:
		f.Title, f.Advice = "No new hosts are taken on request", askOperator
	case e.Status == http.StatusNotImplemented:
		f.Tone, f.Title, f.Advice = neutral, "This server reads no PDS itself", "Ask its operator where to request a crawl."
	case e.Status == http.StatusBadRequest:
		f.Title, f.Advice = "That host cannot be crawled", "It must be a PDS and not a relay, at a public address, with HTTPS."
	}
	return f
}

// crawl takes the form. Success leads to the host's look-up, which can be reloaded to watch it connect.
func (v *visit) crawl(ctx context.Context) {
	body, _ := httpio.Body(v.w, v.r, maxForm)
	form, _ := url.ParseQuery(string(body)) // what is unreadable has no hostname
	typed := tidy(form.Get("hostname"))
	refuse := func(status int, subject string, f finding) {
		v.show(status, view{Hostname: typed, Answers: []answer{{Kind: "Crawl", Subject: subject, Verdict: f}}})
	}
	host, err := endpoint.Parse(typed)
	if err != nil || host.Prefix != "" {
		refuse(http.StatusBadRequest, "", notAHostname)
		return
	}
	if !v.mayShow(host) {
		refuse(http.StatusBadRequest, "", privateName)
		return
	}
	input, _ := json.Marshal(struct { // a string always encodes
		Hostname string `json:"hostname"`
	}{typed})
	if _, refusal := call[struct{}](ctx, v, http.MethodPost, "requestCrawl", input); refusal != nil {
		refuse(max(refusal.Status, http.StatusBadRequest), host.Host, explainCrawlRefusal(refusal))
		return
	}
	v.w.Header().Set("Location", "?"+url.Values{"q": {host.HTTP()}, "requested": {"1"}}.Encode())
	v.w.WriteHeader(http.StatusSeeOther)
}
