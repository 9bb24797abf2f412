// Package tiers defines how fast a PDS is read and how many accounts it may
// have. It does no I/O, and takes the time from its caller.
package tiers

import (
	"errors"
	"fmt"
	"maps"
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/endpoint"
)

// Default is the tier of a host that nothing else applies to.
const Default = "default"

// Tier is a set of limits for one PDS. A host over a rate is read more slowly;
// none of its events is dropped.
type Tier struct {
	// Events per second that any host may send. Must be above 0.
	PerSecondBase int64 `json:"per_second_base"`

	// Events per second for each of the host's active accounts. The host gets
	// this or per_second_base, whichever is more.
	PerSecondAccountMul float64 `json:"per_second_account_mul"`

	// Events per hour. 0 sets no hourly budget.
	PerHour int64 `json:"per_hour"`

	// Events per day. 0 sets no daily budget.
	PerDay int64 `json:"per_day"`

	// Active accounts that the host may have; further ones are refused until
	// there is room. Null or absent sets no limit.
	AccountLimit *int64 `json:"account_limit"`
}

// Validate returns an error that names the first bad field.
func (t Tier) Validate() error {
	switch {
	case t.PerSecondBase < 1:
		return errors.New("per_second_base must be at least 1")
	case t.PerSecondAccountMul < 0 || math.IsNaN(t.PerSecondAccountMul) || math.IsInf(t.PerSecondAccountMul, 0):
		return errors.New("per_second_account_mul must be a number from 0 up")
	case t.PerHour < 0:
		return errors.New("per_hour must not be negative")
	case t.PerDay < 0:
		return errors.New("per_day must not be negative")
	case t.AccountLimit != nil && *t.AccountLimit < 0:
		return errors.New("account_limit must not be negative")
	}
	return nil
}

// PerSecond returns the events that a host with that many active accounts may send in a second.
func (t Tier) PerSecond(activeAccounts int64) float64 {
	return max(float64(t.PerSecondBase), float64(activeAccounts)*t.PerSecondAccountMul)
}

// Raised returns the tier for a host that is known to have that many accounts:
// with room for twice as many, and with the rate that they earn from the start,
// before each has been seen. The hourly and daily budgets stay as they are.
func (t Tier) Raised(accounts int64) Tier {
	accounts = min(max(accounts, 0), math.MaxInt64/2)
	if t.AccountLimit != nil {
		t.AccountLimit = new(max(*t.AccountLimit, 2*accounts))
	}
	t.PerSecondBase = max(t.PerSecondBase, int64(min(float64(accounts)*t.PerSecondAccountMul, math.MaxInt64/2)))
	return t
}

// Parse reads BASE/MUL/HOUR/DAY[/ACCOUNTS].
func Parse(s string) (Tier, error) {
	parts := strings.Split(s, "/")
	if len(parts) != 4 && len(parts) != 5 {
		return Tier{}, fmt.Errorf("%q is not BASE/MUL/HOUR/DAY[/ACCOUNTS]", s)
	}
	var t Tier
	fields := []string{"per_second_base", "per_second_account_mul", "per_hour", "per_day", "account_limit"}
	for i, part := range parts {
		if err := t.Set(fields[i], strings.TrimSpace(part)); err != nil {
			return Tier{}, err
		}
	}
	return t, t.Validate()
}

// Set parses one field, named as in JSON.
func (t *Tier) Set(field, value string) (err error) {
	switch field {
	case "per_second_base":
		t.PerSecondBase, err = strconv.ParseInt(value, 10, 64)
	case "per_second_account_mul":
		t.PerSecondAccountMul, err = strconv.ParseFloat(value, 64)
	case "per_hour":
		t.PerHour, err = strconv.ParseInt(value, 10, 64)
	case "per_day":
		t.PerDay, err = strconv.ParseInt(value, 10, 64)
	case "account_limit":
		t.AccountLimit = new(int64)
		*t.AccountLimit, err = strconv.ParseInt(value, 10, 64)
	default:
		return fmt.Errorf("unknown option %q", field)
	}
	if err != nil {
		return fmt.Errorf("%s: %q is not a valid number", field, value)
	}
	return nil
}

// Rule gives a tier to the hosts that match a pattern.
type Rule struct {
	// A host, or a pattern with * and ?. It matches with or without the host's port.
	Host string `json:"host"`

	// The name of a built-in or defined tier.
	Tier string `json:"tier"`
}

// Policy is the tiers in force and the rules that choose among them. It does not change.
type Policy struct {
	tiers map[string]Tier
	rules []Rule
}

var tierName = regexp.MustCompile(`^[A-Za-z0-9_.-]{1,64}$`)

// NewPolicy adds defined tiers to the built-in ones, which they may override.
func NewPolicy(defined map[string]Tier, rules []Rule) (*Policy, error) {
	p := &Policy{tiers: map[string]Tier{
		Default:   {50, 0.5, 3_600_000, 86_400_000, new(int64(100))},
		"trusted": {5000, 10, 18_000_000, 432_000_000, new(int64(10_000_000))},
	}}
	for name, t := range defined {
		if !tierName.MatchString(name) {
			return nil, fmt.Errorf("rate_tier %q: a name has only letters, digits, '_', '.' and '-'", name)
		}
		if err := t.Validate(); err != nil {
			return nil, fmt.Errorf("rate_tier %s: %w", name, err)
		}
		p.tiers[name] = t
	}
	for _, rule := range rules {
		glob, err := endpoint.ParseGlob(rule.Host)
		if err == nil {
			err = p.Check(rule.Tier)
		}
		if err != nil {
			return nil, fmt.Errorf("tier_rule %s: %w", rule.Host, err)
		}
		p.rules = append(p.rules, Rule{string(glob), rule.Tier})
	}
	return p, nil
}

// Check returns an error, listing the tiers, if there is none of that name.
func (p *Policy) Check(name string) error {
	if _, ok := p.tiers[name]; !ok {
		return fmt.Errorf("unknown tier %.70q; the tiers are %s", name, strings.Join(slices.Sorted(maps.Keys(p.tiers)), ", "))
	}
	return nil
}

// Tiers returns every tier by its name.
func (p *Policy) Tiers() map[string]Tier { return maps.Clone(p.tiers) }

// Resolve returns a host's tier: the assigned one if that exists, else that of
// the first matching rule, else the default.
func (p *Policy) Resolve(host, assigned string) (string, Tier) {
	if t, ok := p.tiers[assigned]; ok {
		return assigned, t
	}
	for _, rule := range p.rules {
		if endpoint.Glob(rule.Host).Match(host) {
			return rule.Tier, p.tiers[rule.Tier]
		}
	}
	return Default, p.tiers[Default]
}
