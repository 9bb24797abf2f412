package ingest

import (
	"time"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/endpoint"
	"github.com/caddy-hydrant/caddy-hydrant/tiers"
)

// Kind says how far a firehose is trusted.
type Kind uint8

// The kinds of source.
const (
	// Relay may speak for any account, but its commits are verified.
	Relay Kind = iota + 1
	// PDS may speak for its own accounts, within its tier.
	PDS
	// Mirror is copied as it is.
	Mirror
)

// Named is a firehose that the operator named.
type Named struct {
	Endpoint endpoint.Endpoint
	Kind     Kind
}

// Config is the settings of ingest.
type Config struct {
	Named []Named
	Seeds []endpoint.Endpoint
	// Reseed is how often each seed is listed again. 0 stands for Timing.Repeat.
	Reseed time.Duration
	// SeedAccountLimits is the most that a seed's accountCount counts for. 0 raises no limit.
	SeedAccountLimits int64
	Tiers             *tiers.Policy
	// IsMirror is set if the log copies one upstream, so no source may be added.
	IsMirror bool
	// Shared is set if the settings are a cluster's. A mirror then takes sources, for the nodes that read them.
	Shared       bool
	NewHostLimit int
	Rewind       int64
}
