package hydrant

import (
	"cmp"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/caddyserver/caddy/v2"

	"github.com/caddy-hydrant/caddy-hydrant/crawler"
	"github.com/caddy-hydrant/caddy-hydrant/ingest"
	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/endpoint"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/shard"
	"github.com/caddy-hydrant/caddy-hydrant/internal/engine"
	"github.com/caddy-hydrant/caddy-hydrant/internal/engine/cluster"
	"github.com/caddy-hydrant/caddy-hydrant/internal/index"
	"github.com/caddy-hydrant/caddy-hydrant/internal/network/handles"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/eventlog"
	"github.com/caddy-hydrant/caddy-hydrant/internal/stream/channel"
	"github.com/caddy-hydrant/caddy-hydrant/tiers"
)

const (
	defaultPLC          = "https://plc.directory"
	defaultPLCRate      = 300
	defaultGapWait      = 2 * time.Minute
	defaultNewHostLimit = 50
	defaultReseed       = 30 * time.Minute
	defaultRewind       = 300_000
	defaultRetention    = 24 * time.Hour
	defaultMaxLogSize   = 20 << 30

	minRetention = time.Second
	minLogSize   = 64 << 10
)

func dataDir(configured string) (string, error) {
	return filepath.Abs(cmp.Or(configured, filepath.Join(caddy.AppDataDir(), "hydrant")))
}

// items splits values at commas, and drops what is empty.
func items(values ...string) (out []string) {
	for _, value := range values {
		for item := range strings.SplitSeq(value, ",") {
			if item = strings.TrimSpace(item); item != "" {
				out = append(out, item)
			}
		}
	}
	return out
}

// eachText visits every setting that may hold a placeholder.
func (a *App) eachText(visit func(*string)) {
	for _, text := range []*string{&a.DataDir, &a.Mirror, &a.Validation, &a.Shard} {
		visit(text)
	}
	lists := [][]string{a.Relay, a.PDS, a.Seed, a.PLC}
	if ix := a.Index; ix != nil {
		visit(&ix.Mode)
		if ix.Webhook != nil {
			visit(&ix.Webhook.URL)
		}
		lists = append(lists, ix.Signals, ix.Collections, ix.Excludes, ix.Crawler)
	}
	if a.ResolveHandles != nil {
		lists = append(lists, a.ResolveHandles.Servers)
	}
	for _, list := range lists {
		for i := range list {
			visit(&list[i])
		}
	}
}

func (a *App) expandPlaceholders() (failed error) {
	replacer := caddy.NewReplacer()
	a.eachText(func(text *string) {
		expanded, err := replacer.ReplaceOrErr(*text, true, true)
		*text, failed = expanded, errors.Join(failed, err)
	})
	if a.Index != nil && a.Index.Webhook != nil {
		// Braces that are no placeholder are part of the secret, and no error may quote them.
		expanded, err := replacer.ReplaceOrErr(a.Index.Webhook.Password, true, false)
		a.Index.Webhook.Password, failed = expanded, errors.Join(failed, err)
	}
	return failed
}

// parse checks every setting but the guest modules. An error begins with the option's name.
func (a *App) parse() (*engine.Options, error) {
	o := &engine.Options{
		Strict:       a.Validation == "strict",
		AllowPrivate: a.AllowPrivateHosts,
		PLCRate:      *cmp.Or(a.PLCRate, new(defaultPLCRate)),
		GapWait:      time.Duration(*cmp.Or(a.GapWait, new(caddy.Duration(defaultGapWait)))),
		Retention:    eventlog.Retention{Age: cmp.Or(time.Duration(a.Retention), defaultRetention), Bytes: cmp.Or(a.MaxLogSize, defaultMaxLogSize)},
	}
	switch {
	case !o.Strict && a.Validation != "" && a.Validation != "lenient":
		return nil, fmt.Errorf("validation: %q is neither lenient nor strict", a.Validation)
	case o.Retention.Age < minRetention:
		return nil, fmt.Errorf("retention: must be at least %s", minRetention)
	case o.Retention.Bytes < minLogSize:
		return nil, errors.New("max_log_size: must be at least 64KiB")
	case o.PLCRate < 1:
		return nil, errors.New("plc_rate: must be at least 1")
	case o.GapWait < 0:
		return nil, errors.New("gap_wait: must not be negative")
	}
	var err error
	if o.Shard, err = shard.Parse(a.Shard); err != nil {
		return nil, fmt.Errorf("shard: %w", err)
	}
	if o.PLC, err = endpoints("plc", a.PLC); err == nil && len(o.PLC) == 0 {
		o.PLC, err = endpoints("plc", []string{defaultPLC})
	}
	if err != nil {
		return nil, err
	}
	if o.Sources, err = a.parseSources(); err != nil {
		return nil, err
	}
	if a.ResolveHandles != nil {
		if o.Handles, err = a.ResolveHandles.parse(); err != nil {
			return nil, err
		}
	}
	if a.Index != nil {
		if o.Index, err = a.Index.parse(o.Shard); err != nil {
			return nil, err
		}
	}
	return o, a.checkMirror(o)
}

func endpoints(option string, values []string) (out []endpoint.Endpoint, err error) {
	for _, item := range items(values...) {
		e, err := endpoint.Parse(item)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", option, err)
		}
		if !slices.Contains(out, e) {
			out = append(out, e)
		}
	}
	return out, nil
}

func (a *App) parseSources() (s ingest.Config, err error) {
	s.NewHostLimit, s.Rewind = *cmp.Or(a.NewHostLimit, new(defaultNewHostLimit)), *cmp.Or(a.Rewind, new(int64(defaultRewind)))
	s.Reseed = time.Duration(*cmp.Or(a.Reseed, new(caddy.Duration(defaultReseed))))
	s.SeedAccountLimits = *cmp.Or(a.SeedAccountLimits, new(int64))
	s.IsMirror = len(items(a.Mirror)) > 0 || a.MirrorRaw != nil
	switch {
	case s.NewHostLimit < 0:
		return s, errors.New("new_host_limit: must not be negative")
	case s.Rewind < 0:
		return s, errors.New("rewind: must not be negative")
	case s.Reseed <= 0:
		return s, errors.New("reseed: must be more than 0")
	case a.SeedAccountLimits != nil && s.SeedAccountLimits < 1:
		return s, errors.New("seed_account_limits: must be at least 1; leave it out to raise no limit")
	}
	if s.Tiers, err = tiers.NewPolicy(a.RateTiers, a.TierRules); err != nil {
		return s, err
	}
	if s.Seeds, err = endpoints("seed", a.Seed); err != nil {
		return s, err
	}
	kinds := map[endpoint.Endpoint]ingest.Kind{}
	for _, list := range []struct {
		option string
		kind   ingest.Kind
		values []string
	}{{"relay", ingest.Relay, a.Relay}, {"pds", ingest.PDS, a.PDS}, {"mirror", ingest.Mirror, []string{a.Mirror}}} {
		for _, item := range items(list.values...) {
			source := ingest.Named{Kind: list.kind}
			if rest, isPDS := endpoint.CutPDSPrefix(item); isPDS && list.kind != ingest.Mirror {
				item, source.Kind = rest, ingest.PDS
			}
			if source.Endpoint, err = endpoint.Parse(item); err != nil {
				return s, fmt.Errorf("%s: %w", list.option, err)
			}
			if earlier, named := kinds[source.Endpoint]; !named {
				kinds[source.Endpoint], s.Named = source.Kind, append(s.Named, source)
			} else if earlier != source.Kind && source.Kind != ingest.Mirror {
				return s, fmt.Errorf("%s: %s is named as both a relay and a PDS", list.option, source.Endpoint)
			}
		}
	}
	return s, nil
}

func (a *App) checkMirror(o *engine.Options) error {
	if !o.Sources.IsMirror {
		return nil
	}
	for _, other := range []struct {
		name string
		set  bool
	}{
		{"relay", len(items(a.Relay...)) > 0}, {"pds", len(items(a.PDS...)) > 0}, {"seed", len(o.Sources.Seeds) > 0},
		{"index", a.Index != nil}, {"publish", a.PublishRaw != nil}, {"shard", !o.Shard.Whole()},
		{"a second upstream", len(items(a.Mirror)) > 1 || len(items(a.Mirror)) == 1 && a.MirrorRaw != nil},
	} {
		if other.set {
			return fmt.Errorf("mirror: serves one upstream as it is, so it excludes %s", other.name)
		}
	}
	return nil
}

func (r *ResolveHandles) parse() (*engine.HandleOptions, error) {
	o := new(engine.HandleOptions)
	for _, item := range items(r.Servers...) {
		server, err := handles.ParseServer(item)
		if err != nil {
			return nil, fmt.Errorf("resolve_handles: %w", err)
		}
		o.Servers = append(o.Servers, server)
	}
	return o, nil
}

func (ix *Index) parse(share shard.Shard) (*engine.IndexOptions, error) {
	filter, err := index.NewFilter(api.Filter{
		Mode: api.FilterMode(ix.Mode), Signals: items(ix.Signals...), Collections: items(ix.Collections...), Excludes: items(ix.Excludes...),
	}, share)
	if err != nil {
		return nil, fmt.Errorf("index: %w", err)
	}
	o := &engine.IndexOptions{Filter: filter, OnlyTracked: ix.OnlyTracked, Backlinks: ix.Backlinks}
	if ix.Webhook != nil {
		if o.Webhook, err = channel.NewWebhook(ix.Webhook.URL, ix.Webhook.Password); err != nil {
			return nil, fmt.Errorf("index: webhook: %w", err)
		}
	}
	if o.Backfill, err = crawler.ParseStrategy(ix.Backfill); err != nil {
		return nil, fmt.Errorf("index: backfill: %w", err)
	}
	for _, item := range items(ix.Crawler...) {
		source, err := crawler.ParseLister(item)
		if err != nil {
			return nil, fmt.Errorf("index: crawler: %w", err)
		}
		if slices.ContainsFunc(o.Crawl, func(s crawler.Lister) bool { return s.Endpoint == source.Endpoint && s.Mode != source.Mode }) {
			return nil, fmt.Errorf("index: crawler: %s is named with two modes", source.Endpoint.HTTP())
		}
		o.Crawl = append(o.Crawl, source)
	}
	return o, nil
}

// loadLink loads the guest module, of which there is at most one.
func (a *App) loadLink(ctx caddy.Context) (cluster.Link, error) {
	option, field := "publish", "PublishRaw"
	if a.MirrorRaw != nil {
		option, field = "mirror", "MirrorRaw"
	} else if a.PublishRaw == nil {
		return nil, nil
	}
	module, err := ctx.LoadModule(a, field)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", option, err)
	}
	link, ok := module.(cluster.Link)
	if !ok {
		return nil, fmt.Errorf("%s: module %T is not a cluster link", option, module)
	}
	return link, nil
}
