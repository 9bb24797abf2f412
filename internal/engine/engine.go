// Package engine wires the parts together and owns their lifetime. One engine
// serves one data directory, and outlives the configurations attached to it.
package engine

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/caddy-hydrant/caddy-hydrant/crawler"
	"github.com/caddy-hydrant/caddy-hydrant/ingest"
	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/engine/cluster"
	"github.com/caddy-hydrant/caddy-hydrant/internal/index"
	"github.com/caddy-hydrant/caddy-hydrant/internal/network/outbound"
	"github.com/caddy-hydrant/caddy-hydrant/internal/network/resolver"
	"github.com/caddy-hydrant/caddy-hydrant/internal/pipeline"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/journal"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/setting"
	"github.com/caddy-hydrant/caddy-hydrant/internal/stream"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task/timing"
	"github.com/caddy-hydrant/caddy-hydrant/store"
)

// Names in the data directory.
const (
	// DatabaseFile is the bbolt file.
	DatabaseFile = "hydrant.db"
	// IndexDir is the index's store.
	IndexDir = "index"
)

// Engine is a running relay, mirror or index.
type Engine struct {
	DB       *store.DB
	Journal  *journal.Journal
	Resolver *resolver.Resolver
	Client   *outbound.Client
	Timing   timing.Timing
	Log      *zap.Logger
	Ingest   *ingest.Ingester
	Streams  *stream.Server
	Census   index.Census

	pipeline *pipeline.Pipeline
	index    *index.Index
	crawler  *crawler.Crawler

	dir string
	// tempDir is emptied at start.
	tempDir  string
	started  time.Time
	group    *task.Group
	notices  chan api.Notice
	rates    rates
	recorder recorder
	hosts    hostList
	// current is the oldest attached configuration, which is the one in force.
	current atomic.Pointer[Options]
	indexed atomic.Bool
	// relaying is isRelaying as of the last second.
	relaying atomic.Bool
	node     atomic.Pointer[cluster.Node]

	appliers setting.Appliers
	sharing  sharing
	// running orders the starting and stopping of work, which a pause shares with a reload. It is taken after mu.
	running sync.Mutex

	draining context.Context
	drain    context.CancelFunc

	// mu orders changes of configuration.
	mu        sync.Mutex
	attached  []*Options
	role      role
	ingestion atomic.Pointer[api.Ingestion]
	link      *task.Group
	linkKey   string
	closed    bool
}

// Open starts an engine on a data directory, with its first configuration attached.
func Open(dir string, t timing.Timing, options *Options) (_ *Engine, err error) {
	e := &Engine{dir: dir, started: time.Now(), notices: make(chan api.Notice, 1024), attached: []*Options{options}}
	e.current.Store(options)
	e.Timing, e.Log, e.tempDir = t, zap.New(currentCore{e}), filepath.Join(dir, "tmp")
	e.draining, e.drain = context.WithCancel(context.Background())
	e.group = task.NewGroup(context.Background(), e.Log)
	defer func() {
		if err != nil {
			err = errors.Join(err, e.Close())
		}
	}()
	if err := e.openStorage(options); err != nil {
		return nil, err
	}
	e.Client = outbound.New(t)
	e.Resolver = resolver.New(e.group, e.Journal.Identities, e.Client, t, e.Log)
	e.pipeline = pipeline.New(e.Journal, e.Resolver, e.Client, e.tempDir, t, e.Log)
	events, accounts := e.Journal.Log, e.Journal.Accounts
	e.Streams = stream.NewServer(&stream.Deps{Events: events, Accounts: accounts, Timing: t, Log: e.Log})
	e.index = index.New(&index.Deps{
		Dir: filepath.Join(dir, IndexDir), DB: e.DB, Events: events, Accounts: accounts, Identities: e.Journal.Identities, Timing: t, Log: e.Log,
	})
	e.Ingest, err = ingest.New(&ingest.Deps{
		DB: e.DB, Journal: e.Journal, Client: e.Client, Timing: t, Log: e.Log, Notify: e.queueNotice, Write: e.write, ClusterHost: e.clusterHost,
	}, e.pipeline)
	if err != nil {
		return nil, err
	}
	e.crawler, err = crawler.New(&crawler.Deps{
		DB: e.DB, Accounts: accounts, Resolver: e.Resolver, Client: e.Client, Timing: t, Log: e.Log, TempDir: e.tempDir, Relaying: e.relaying.Load,
	}, e.index, e.Ingest.Banned)
	if err != nil {
		return nil, err
	}
	e.appliers = e.newAppliers()
	if err := e.apply(options); err != nil {
		return nil, err
	}
	e.startHousekeeping()
	return e, nil
}

func (e *Engine) openStorage(options *Options) (err error) {
	if err := os.MkdirAll(e.dir, 0o700); err != nil {
		return fmt.Errorf("creating data_dir: %w", err)
	}
	// The database's lock also guards the rest of the directory.
	if e.DB, err = store.Open(filepath.Join(e.dir, DatabaseFile)); err != nil {
		return err
	}
	if err := errors.Join(os.RemoveAll(e.tempDir), os.Mkdir(e.tempDir, 0o700)); err != nil {
		return err
	}
	if e.role, err = roles.Load(e.DB, settingKey); err != nil {
		return err
	}
	paused, err := pauses.Load(e.DB, settingKey)
	if err != nil {
		return err
	}
	e.ingestion.Store(new(invert(paused)))
	mirror := cmp.Or(e.role, options.role()) == roleMirror
	if e.Journal, err = journal.Open(e.DB, filepath.Join(e.dir, "log"), mirror, e.Log); err != nil {
		return err
	}
	return e.checkRole(options)
}

// Options returns the configuration in force.
func (e *Engine) Options() *Options { return e.current.Load() }

// Index returns the index and its crawler, or nils if none is configured.
func (e *Engine) Index() (*index.Index, *crawler.Crawler) {
	if !e.indexed.Load() {
		return nil, nil
	}
	return e.index, e.crawler
}

// Health returns why storage is failing, or nil.
func (e *Engine) Health() error {
	if e.draining.Err() != nil {
		return errors.New("the server is shutting down")
	}
	if e.sharing.starting.Load() {
		return errStarting
	}
	return e.storageErr()
}

func (e *Engine) storageErr() error {
	err := cmp.Or(e.Journal.Log.Err(), e.DB.Err())
	if ix, _ := e.Index(); ix != nil {
		return cmp.Or(err, ix.Err())
	}
	return err
}

// Drain announces shutdown, which cuts long responses short.
func (e *Engine) Drain() { e.drain() }

// Draining ends when shutdown begins.
func (e *Engine) Draining() context.Context { return e.draining }

// Close stops everything, from the sources inward, and saves the state.
func (e *Engine) Close() (err error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.closed {
		return nil
	}
	e.closed = true
	e.drain()
	e.sharing.group.Stop()
	if e.Ingest != nil {
		e.Ingest.Stop()
	}
	if e.crawler != nil {
		e.crawler.Run(api.Ingestion{})
	}
	e.link.Stop()
	if e.pipeline != nil {
		e.pipeline.Stop()
		e.index.Stop()
		e.Streams.Close()
		e.Client.Close()
	}
	e.group.Stop()
	if e.index != nil {
		err = e.index.Close()
	}
	if e.Journal != nil {
		err = errors.Join(err, e.Journal.Checkpoint(context.Background()), e.Journal.Log.Close())
	}
	if e.DB != nil {
		err = errors.Join(err, e.DB.Close())
	}
	return err
}
