package hydrant

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
	"github.com/caddyserver/caddy/v2/caddyconfig/httpcaddyfile"
	"github.com/dustin/go-humanize"
)

func init() {
	httpcaddyfile.RegisterGlobalOption("hydrant", func(d *caddyfile.Dispenser, existing any) (any, error) {
		if existing != nil {
			d.Next()
			return nil, d.Err("hydrant: the block is given twice; merge the two")
		}
		app := new(App)
		if err := app.UnmarshalCaddyfile(d); err != nil {
			return nil, err
		}
		return httpcaddyfile.App{Name: "hydrant", Value: caddyconfig.JSON(app, nil)}, nil
	})
}

// UnmarshalCaddyfile reads the global hydrant block. docs/configuration.md has its syntax.
func (a *App) UnmarshalCaddyfile(d *caddyfile.Dispenser) error {
	if d.Next(); d.NextArg() {
		return d.Errf("hydrant: takes a block, not the argument %q", d.Val())
	}
	var options []*option
	for d.NextBlock(0) {
		o := readOption(d)
		if o.name == "index" {
			options = append(options, o.indexOptions()...)
		} else {
			options = append(options, o)
		}
	}
	given := map[string]bool{}
	for _, o := range options {
		if given[o.name] && !repeatable[o.name] {
			return o.wrap(errors.New("is given twice"))
		}
		given[o.name] = true
		if err := o.setOn(a); err != nil {
			return o.wrap(err)
		}
	}
	return a.checkOptions(options)
}

// checkOptions finds what Provision would, while the lines are still known. It
// checks each option alone, and then all together.
func (a *App) checkOptions(options []*option) error {
	check := func(subset ...*option) error {
		trial := new(App)
		for _, o := range subset {
			_ = o.setOn(trial) // it has been set once
		}
		if trial.TierRules != nil {
			trial.RateTiers = a.RateTiers
		}
		if ix := trial.Index; ix != nil && ix.Webhook != nil && strings.Contains(ix.Webhook.URL, "{") {
			ix.Webhook = nil // it cannot do without its URL
		}
		trial.eachText(func(text *string) {
			if strings.Contains(*text, "{") {
				*text = "" // a placeholder has no value until the server runs
			}
		})
		_, err := trial.parse()
		return err
	}
	for _, rulesTurn := range []bool{false, true} { // a rule's check covers every tier
		for _, o := range options {
			if (o.name == "tier_rule") != rulesTurn {
				continue
			}
			if err := check(o); err != nil {
				return o.at(err)
			}
		}
	}
	err := check(options...)
	for _, o := range options {
		if err != nil && strings.HasPrefix(err.Error(), o.label()+":") {
			return o.at(err)
		}
	}
	return err
}

var repeatable = map[string]bool{
	"relay": true, "pds": true, "seed": true, "plc": true, "rate_tier": true, "tier_rule": true, "resolve_handles": true,
	"index signals": true, "index collections": true, "index excludes": true, "index crawler": true,
}

func (o *option) setOn(a *App) error {
	if strings.HasPrefix(o.name, "index") && a.Index == nil {
		a.Index = new(Index)
	}
	switch o.name {
	case "rate_tier":
		return o.rateTier(a)
	case "index webhook":
		return o.webhook(a.Index)
	case "publish":
		return o.guest("hydrant.publishers.", &a.PublishRaw)
	case "mirror":
		if len(o.args) > 0 && o.args[0] == "nats" {
			return o.guest("hydrant.mirrors.", &a.MirrorRaw)
		}
	}
	set, known := o.setters(a)[o.name]
	switch {
	case !known:
		return errors.New("unknown option")
	case len(o.block) > 0:
		return errors.New("takes no block")
	}
	return set()
}

func (o *option) setters(a *App) map[string]func() error {
	list := func(to *[]string) func() error {
		return func() error {
			if len(o.args) == 0 {
				return errors.New(`needs a value, or "" for none`)
			}
			*to = append(*to, items(o.args...)...)
			return nil
		}
	}
	text := func(to *string) func() error {
		return o.single(func(value string) error { *to = value; return nil })
	}
	flag := func(to *bool) func() error {
		return func() error {
			if *to = true; len(o.args) > 0 {
				return errors.New("takes no argument")
			}
			return nil
		}
	}
	ix := cmp.Or(a.Index, new(Index))
	return map[string]func() error{
		"data_dir": text(&a.DataDir), "mirror": text(&a.Mirror), "validation": text(&a.Validation), "shard": text(&a.Shard),
		"relay": list(&a.Relay), "pds": list(&a.PDS), "seed": list(&a.Seed), "plc": list(&a.PLC),
		"allow_private_hosts": flag(&a.AllowPrivateHosts),
		"tier_rule":           func() error { return o.tierRule(a) },
		"new_host_limit":      o.single(whole(&a.NewHostLimit)),
		"rewind":              o.single(whole(&a.Rewind)),
		"seed_account_limits": o.single(whole(&a.SeedAccountLimits)),
		"reseed":              o.single(duration(&a.Reseed)),
		"resolve_handles": func() error {
			a.ResolveHandles = cmp.Or(a.ResolveHandles, new(ResolveHandles))
			a.ResolveHandles.Servers = append(a.ResolveHandles.Servers, items(o.args...)...)
			return nil
		},
		"plc_rate": o.single(whole(&a.PLCRate)),
		"gap_wait": o.single(duration(&a.GapWait)),
		"retention": o.single(func(value string) error {
			d, err := caddy.ParseDuration(value)
			if a.Retention = caddy.Duration(d); err != nil || d == 0 {
				return fmt.Errorf("%q is not a duration such as 24h or 3d", value)
			}
			return nil
		}),
		"max_log_size": o.single(func(value string) error {
			size, err := humanize.ParseBytes(value)
			if a.MaxLogSize = int64(size); err != nil || size == 0 || size > math.MaxInt64 {
				return fmt.Errorf("%q is not a size such as 20GiB", value)
			}
			return nil
		}),
		"index": flag(new(bool)), "index mode": text(&ix.Mode), "index only_tracked": flag(&ix.OnlyTracked),
		"index signals": list(&ix.Signals), "index collections": list(&ix.Collections), "index backfill": text(&ix.Backfill),
		"index excludes": list(&ix.Excludes), "index crawler": list(&ix.Crawler), "index backlinks": flag(&ix.Backlinks),
	}
}

func (o *option) single(set func(string) error) func() error {
	return func() error {
		if len(o.args) != 1 {
			return fmt.Errorf("takes one value, not %d", len(o.args))
		}
		return set(o.args[0])
	}
}

func whole[N int | int64](to **N) func(string) error {
	return func(value string) error {
		n, err := strconv.Atoi(value)
		if *to = new(N(n)); err != nil {
			return fmt.Errorf("%q is not a whole number", value)
		}
		return nil
	}
}

func duration(to **caddy.Duration) func(string) error {
	return func(value string) error {
		d, err := caddy.ParseDuration(value)
		if *to = new(caddy.Duration(d)); err != nil {
			return fmt.Errorf("%q is not a duration such as 90s or 30m", value)
		}
		return nil
	}
}

// webhook quotes nothing in its errors, since any word may be the password.
func (o *option) webhook(ix *Index) error {
	ix.Webhook = new(Webhook)
	for i, line := range o.block {
		if i > 0 || line.name != "password" || len(line.args) != 1 || line.args[0] == "" || len(line.block) > 0 {
			return placed{line.at(errors.New("index: webhook: its block takes one line, password TEXT"))}
		}
		ix.Webhook.Password = line.args[0]
	}
	return o.single(func(url string) error { ix.Webhook.URL = url; return nil })()
}

// guest lets the module named by the first argument read the option.
func (o *option) guest(namespace string, to *json.RawMessage) error {
	if len(o.args) == 0 {
		return errors.New("needs a module name, such as nats")
	}
	if _, err := caddy.GetModule(namespace + o.args[0]); err != nil {
		return fmt.Errorf("this build has no %q module; for nats, add --with github.com/caddy-hydrant/caddy-hydrant/nats", o.args[0])
	}
	d := caddyfile.NewDispenser(o.tokens[1:])
	d.Next()
	module, err := caddyfile.UnmarshalModule(d, namespace+o.args[0])
	if err != nil {
		return placed{fmt.Errorf("%s: %w", o.name, err)}
	}
	*to = caddyconfig.JSONModuleObject(module, "via", o.args[0], nil)
	return nil
}

var _ caddyfile.Unmarshaler = (*App)(nil)
