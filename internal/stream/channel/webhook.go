package channel

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"sync"
	"time"

	"go.uber.org/zap"
	"golang.org/x/time/rate"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/network/outbound"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task"
)

// maxPosts is how many requests a webhook has under way, each for another account.
const maxPosts = 32

// Webhook is where events are posted. Only its origin is ever shown, since a path or a query may be a secret too.
type Webhook struct{ url, origin, password string }

// NewWebhook checks a URL. Its errors do not quote it.
func NewWebhook(address, password string) (*Webhook, error) {
	u, err := url.Parse(address)
	switch {
	case err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "":
		return nil, errors.New("must be a URL that starts with http:// or https://")
	case u.User != nil:
		return nil, errors.New("the URL may not hold credentials; use the password option")
	}
	return &Webhook{url: address, origin: u.Scheme + "://" + u.Host, password: password}, nil
}

func (w Webhook) String() string { return w.origin }

// poster drains a channel into a webhook.
type poster struct {
	hook   Webhook
	taker  *Taker
	deps   *Deps
	group  *task.Group
	client *http.Client

	mu sync.Mutex
	// failures counts the requests since the last that succeeded.
	failures    int
	lastFailure *api.Failure
	delivered   int64
	complaints  rate.Sometimes
}

func startPoster(c *Channel, hook Webhook) *poster {
	p := &poster{hook: hook, taker: c.join(&Taker{single: true}), deps: c.deps, group: task.NewGroup(c.group.Context(), c.deps.Log)}
	p.complaints.Interval = time.Minute
	// The operator named the address, so it is not guarded. A redirect would turn the POST into a GET, whose 200 is no ack.
	p.client = &http.Client{
		Transport: &http.Transport{ForceAttemptHTTP2: true, MaxIdleConnsPerHost: maxPosts, IdleConnTimeout: time.Minute},
		Timeout:   3 * c.deps.Timing.Request, CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}
	p.group.Keep(p.run)
	return p
}

func (p *poster) stop() {
	p.group.Stop()
	p.taker.Leave()
	p.client.CloseIdleConnections()
}

func (p *poster) run(ctx context.Context) {
	slots := make(task.Slots, maxPosts)
	for ctx.Err() == nil && slots.Take(ctx) == nil {
		messages, more, err := p.taker.Take(ctx)
		if err != nil {
			p.deps.Log.Debug("the webhook cannot read the index; retrying", zap.Error(err))
		}
		if len(messages) == 0 {
			slots.Free()
			task.SleepOr(ctx, time.Minute, more)
			continue
		}
		p.group.Go(func(ctx context.Context) {
			defer slots.Free()
			defer p.taker.release(messages[0])
			p.deliver(ctx, messages[0])
		})
	}
}

func (p *poster) deliver(ctx context.Context, m Message) {
	err := p.post(ctx, m.Text)
	if err == nil {
		p.record(nil)
		p.taker.channel.Ack(m.ID)
	} else if ctx.Err() == nil {
		failures := p.record(err) // before another try can succeed
		p.taker.fail(m.ID)
		// Keeping the slot spares a dead endpoint, while one bad event among good ones costs the others little.
		task.Sleep(ctx, task.Backoff(failures, p.deps.Timing.Retry/64, 2*p.deps.Timing.Retry))
	}
}

func (p *poster) post(ctx context.Context, body []byte) error {
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, p.hook.url, bytes.NewReader(body))
	if err != nil {
		return withoutURL(err)
	}
	req.Header.Set("Content-Type", "application/json")
	req.Header.Set("User-Agent", outbound.Agent)
	if p.hook.password != "" {
		req.SetBasicAuth("admin", p.hook.password)
	}
	resp, err := p.client.Do(req)
	if err != nil {
		return withoutURL(err)
	}
	defer resp.Body.Close()
	_, _ = io.CopyN(io.Discard, resp.Body, 64<<10) // only so that the connection serves again
	if resp.StatusCode/100 != 2 {
		return fmt.Errorf("HTTP %d", resp.StatusCode)
	}
	return nil
}

func withoutURL(err error) error {
	if e, ok := errors.AsType[*url.Error](err); ok {
		return e.Err
	}
	return err
}

// record notes how a request ended, and returns the failures in a row.
func (p *poster) record(err error) int {
	p.mu.Lock()
	defer p.mu.Unlock()
	if err == nil {
		p.failures, p.delivered = 0, p.delivered+1
		return 0
	}
	p.failures, p.lastFailure = p.failures+1, api.NewFailure("post_failed", err.Error())
	p.complaints.Do(func() {
		p.deps.Log.Warn("the webhook failed; retrying", zap.Stringer("webhook", p.hook), zap.Error(err))
	})
	return p.failures
}

func (p *poster) describe() api.Consumer {
	out := p.taker.channel.Describe()
	p.mu.Lock()
	defer p.mu.Unlock()
	out.Stream, out.Channel, out.Address, out.Sent, out.ConsecutiveFailures = "webhook", "", p.hook.origin, p.delivered, p.failures
	if p.lastFailure != nil {
		out.LastFailure = p.lastFailure
	}
	return out
}
