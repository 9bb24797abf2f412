// Package hydrant runs AT Protocol sync infrastructure inside Caddy: a verifying
// relay, a fan-out mirror, a Jetstream and a filtered index.
//
// Importing it registers the hydrant app, and the hydrant, hydrant_admin and hydrant_tap HTTP handlers.
package hydrant

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"sync"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyevents"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/engine"
	"github.com/caddy-hydrant/caddy-hydrant/internal/serve/xrpc"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task/timing"
	"github.com/caddy-hydrant/caddy-hydrant/tiers"
)

func init() { caddy.RegisterModule(new(App)) }

// App reads AT Protocol firehoses, verifies them, and keeps one event log that
// the hydrant handler serves. Its connections and consumers outlive a reload.
//
// A URL may be wss, ws, https, http or a bare host. Each item of a list may
// itself be a comma-separated list, and may use placeholders such as {env.NAME}.
type App struct {
	// The directory of the database and the event log. Only one process may use
	// it. Default: "hydrant" in Caddy's data directory.
	DataDir string `json:"data_dir,omitempty"`

	// Firehoses that may carry any account. A "pds::" prefix marks a direct PDS.
	Relay []string `json:"relay,omitempty"`

	// PDSes to read directly. Each may speak only for its own accounts, and is
	// limited by its rate tier.
	PDS []string `json:"pds,omitempty"`

	// Relays whose listHosts supplies PDS sources, at start and at each reseed.
	Seed []string `json:"seed,omitempty"`

	// How often each seed is listed again. Default: 30m.
	Reseed *caddy.Duration `json:"reseed,omitempty"`

	// Raises the account limit of a host that a seed lists to twice the seed's
	// accountCount, which counts for at most this many. A tier assigned through
	// the admin API is not raised. At least 1. Default: off.
	SeedAccountLimits *int64 `json:"seed_account_limits,omitempty"`

	// One firehose to serve again, unverified and with its own seq. Excludes
	// relay, pds, seed, shard, index and publish.
	Mirror string `json:"mirror,omitempty"`

	// A cluster stream to serve, in place of a mirror URL.
	MirrorRaw json.RawMessage `json:"mirror_from,omitempty" caddy:"namespace=hydrant.mirrors inline_key=via"`

	// A cluster stream to send this node's verified events to.
	PublishRaw json.RawMessage `json:"publish,omitempty" caddy:"namespace=hydrant.publishers inline_key=via"`

	// Rate tiers by name. They add to "default" and "trusted", or replace them.
	RateTiers map[string]tiers.Tier `json:"rate_tiers,omitempty"`

	// Rules that give hosts a tier. The first match wins, and an assignment
	// through the admin API wins over all of them.
	TierRules []tiers.Rule `json:"tier_rules,omitempty"`

	// How many new hosts public requestCrawl may add in a day. 0 closes it. Default: 50.
	NewHostLimit *int `json:"new_host_limit,omitempty"`

	// PLC directories, tried in order. Default: https://plc.directory.
	PLC []string `json:"plc,omitempty"`

	// The most look-ups a second at each PLC directory. It is lowered while the
	// directory answers 429. At least 1. Default: 300.
	PLCRate *int `json:"plc_rate,omitempty"`

	// The longest that a commit waits for another source to deliver the ones
	// before it. 0 never waits. Default: 2m.
	GapWait *caddy.Duration `json:"gap_wait,omitempty"`

	// What to do with a signed commit that cannot be proved complete: "lenient"
	// forwards and counts it, "strict" drops it. Default: lenient.
	Validation string `json:"validation,omitempty"`

	// How many events to go back when a relay's sequence changes. Default: 300000.
	Rewind *int64 `json:"rewind,omitempty"`

	// How long events can be replayed. At least 1s. Default: 24h.
	Retention caddy.Duration `json:"retention,omitempty"`

	// The size of the event log, in bytes, beyond which the oldest events go.
	// At least 64 KiB. Default: 20 GiB.
	MaxLogSize int64 `json:"max_log_size,omitempty"`

	// The share of accounts to ingest, as "I/N". Default: all.
	Shard string `json:"shard,omitempty"`

	// Lets addresses learned from the network be private or plain HTTP. For
	// test networks: it lets strangers aim requests at your internal network.
	AllowPrivateHosts bool `json:"allow_private_hosts,omitempty"`

	// Checks handles both ways, by DNS TXT and /.well-known/atproto-did, and
	// serves the routes that need that. Default: off.
	ResolveHandles *ResolveHandles `json:"resolve_handles,omitempty"`

	// Keeps the records of chosen accounts, and serves them.
	Index *Index `json:"index,omitempty"`

	dir     string
	options *engine.Options
	// started is closed once engine and public are set.
	started chan struct{}
	engine  *engine.Engine
	public  *xrpc.Handler
	release sync.Once
}

// ResolveHandles says how handles are looked up.
type ResolveHandles struct {
	// DNS servers, as HOST or HOST:PORT, tried in order. They serve both for TXT
	// records and for the addresses of handles. Default: the system's resolver.
	Servers []string `json:"servers,omitempty"`
}

// Index chooses which accounts are tracked and which of their records are kept.
type Index struct {
	// "filter" tracks accounts that have a signal collection or were added
	// through the admin API; "full" tracks all. Default: filter.
	Mode string `json:"mode,omitempty"`

	// Collections that make an account tracked: NSIDs, or prefixes ending in ".*".
	Signals []string `json:"signals,omitempty"`

	// Collections whose records are kept, in the same form. Default: all.
	Collections []string `json:"collections,omitempty"`

	// DIDs that are never tracked.
	Excludes []string `json:"excludes,omitempty"`

	// Servers that list accounts, as [MODE::]URL. MODE is list_repos or
	// by_collection. Default: by_collection under filter, list_repos under full.
	Crawler []string `json:"crawler,omitempty"`

	// How an account's past is fetched: "full" asks for its export, "sparse" for
	// the wanted collections alone, and "auto" for whichever is cheaper. Default: auto.
	Backfill string `json:"backfill,omitempty"`

	// Verifies and serves only tracked accounts, and commits that touch a signal.
	OnlyTracked bool `json:"only_tracked,omitempty"`

	// Also indexes what each kept record links to, for getBacklinks. Turning it on
	// builds the links of stored records in the background; turning it off drops them.
	Backlinks bool `json:"backlinks,omitempty"`

	// Posts the index's events, in Tap's form, until each is answered with a 2xx.
	Webhook *Webhook `json:"webhook,omitempty"`
}

// Webhook is an endpoint that takes Tap's events.
type Webhook struct {
	// An http or https URL, without credentials.
	URL string `json:"url,omitempty"`

	// Sent by Basic authentication, as the user "admin". A placeholder such as
	// {env.NAME} keeps it out of the stored configuration. Default: none.
	Password string `json:"password,omitempty"`
}

// engines holds one engine for each data directory in use.
var engines = caddy.NewUsagePool()

type pooledEngine struct{ *engine.Engine }

func (p pooledEngine) Destruct() error { return p.Close() }

// CaddyModule returns the Caddy module information.
func (*App) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "hydrant", New: func() caddy.Module { return new(App) }}
}

// Provision checks the settings. It touches neither disk nor network, so that
// validation works beside a running server.
func (a *App) Provision(ctx caddy.Context) (err error) {
	a.started = make(chan struct{})
	if err := a.expandPlaceholders(); err != nil {
		return err
	}
	if a.dir, err = dataDir(a.DataDir); err != nil {
		return err
	}
	if a.options, err = a.parse(); err != nil {
		return err
	}
	if a.options.Link, err = a.loadLink(ctx); err != nil {
		return err
	}
	a.options.Log = ctx.Logger()

	app, err := ctx.App("events")
	if err != nil {
		return fmt.Errorf("loading the events app: %w", err)
	}
	events := app.(*caddyevents.App)
	a.options.Notify = func(n api.Notice) {
		events.Emit(ctx, n.Name, map[string]any{"host": n.Host, "detail": n.Detail})
	}
	return errors.Join(events.On("stopping", drainOnExit{a}), ctx.GetMetricsRegistry().Register(collector{a}))
}

// Start opens the data directory, or joins the engine that has it open.
func (a *App) Start() error {
	pooled, running, err := engines.LoadOrNew(a.dir, func() (caddy.Destructor, error) {
		e, err := engine.Open(a.dir, timing.Default(), a.options)
		return pooledEngine{e}, err
	})
	if err != nil {
		return err
	}
	e := pooled.(pooledEngine).Engine
	if running {
		if err := e.Attach(a.options); err != nil {
			_, releaseErr := engines.Delete(a.dir)
			return errors.Join(err, releaseErr)
		}
	}
	a.engine, a.public = e, xrpc.New(e)
	close(a.started)
	return nil
}

// Stop leaves the engine to the next configuration, or closes it if there is none.
func (a *App) Stop() (err error) {
	if a.hasStarted() {
		a.release.Do(func() {
			a.engine.Detach(a.options)
			_, err = engines.Delete(a.dir)
		})
	}
	return err
}

// Cleanup stops the app, since a failed reload may skip Stop.
func (a *App) Cleanup() error { return a.Stop() }

func (a *App) hasStarted() bool {
	select {
	case <-a.started:
		return true
	default:
		return false
	}
}

// awaitStart covers the moment in which HTTP is served before this app has started.
func (a *App) awaitStart(ctx context.Context) error {
	if a.hasStarted() {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, 3*time.Second)
	defer cancel()
	select {
	case <-a.started:
		return nil
	case <-ctx.Done():
		return api.Errorf(http.StatusServiceUnavailable, "ServiceUnavailable", "the server is starting")
	}
}

// drainOnExit ends long responses, for which Caddy's HTTP app may wait before this app is stopped.
type drainOnExit struct{ app *App }

func (d drainOnExit) Handle(context.Context, caddy.Event) error {
	if caddy.Exiting() && d.app.hasStarted() {
		d.app.engine.Drain()
	}
	return nil
}

var (
	_ caddy.App          = (*App)(nil)
	_ caddy.Provisioner  = (*App)(nil)
	_ caddy.CleanerUpper = (*App)(nil)
)
