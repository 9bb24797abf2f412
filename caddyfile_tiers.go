package hydrant

import (
	"cmp"
	"errors"
	"fmt"
	"strings"

	"github.com/caddy-hydrant/caddy-hydrant/tiers"
)

func (o *option) rateTier(a *App) error {
	define := func(name string, tier tiers.Tier, err error) error {
		if _, defined := a.RateTiers[name]; defined {
			err = errors.New("is defined twice")
		}
		if err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
		if a.RateTiers == nil {
			a.RateTiers = map[string]tiers.Tier{}
		}
		a.RateTiers[name] = tier
		return nil
	}
	if len(o.block) > 0 && len(o.args) == 1 {
		var tier tiers.Tier
		for _, line := range o.block {
			if err := line.single(func(value string) error { return tier.Set(line.name, value) })(); err != nil {
				return placed{line.at(fmt.Errorf("rate_tier %s: %s: %w", o.args[0], line.name, err))}
			}
		}
		return define(o.args[0], tier, nil)
	}
	pairs, err := o.pairs("NAME BASE/MUL/HOUR/DAY[/ACCOUNTS], a name and a block, or a list of NAME:BASE/MUL/HOUR/DAY[/ACCOUNTS]")
	for _, pair := range pairs {
		tier, parseErr := tiers.Parse(pair[1])
		err = cmp.Or(err, define(pair[0], tier, parseErr))
	}
	return err
}

func (o *option) tierRule(a *App) error {
	pairs, err := o.pairs("GLOB TIER, or a list of GLOB:TIER")
	for _, pair := range pairs {
		a.TierRules = append(a.TierRules, tiers.Rule{Host: pair[0], Tier: pair[1]})
	}
	return err
}

// pairs reads "KEY VALUE", or a list of KEY:VALUE. A key may have colons, as a host with a port does.
func (o *option) pairs(forms string) (pairs [][2]string, err error) {
	if len(o.args) == 0 || len(o.block) > 0 {
		return nil, errors.New("takes " + forms)
	}
	if len(o.args) == 2 && !strings.Contains(o.args[0], ",") && !strings.Contains(o.args[1], ":") {
		return [][2]string{{o.args[0], o.args[1]}}, nil
	}
	for _, item := range items(o.args...) {
		colon := strings.LastIndexByte(item, ':')
		if colon < 0 {
			return nil, fmt.Errorf("takes %s, not %q", forms, item)
		}
		pairs = append(pairs, [2]string{strings.TrimSpace(item[:colon]), strings.TrimSpace(item[colon+1:])})
	}
	return pairs, nil
}
