// Package cluster is the seam between the engine and guest modules that connect
// it to other nodes, so that the engine links none of their code.
package cluster

import (
	"context"
	"sync"

	"go.uber.org/zap"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/engine/cluster/query"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/account"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/eventlog"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task/timing"
	"github.com/caddy-hydrant/caddy-hydrant/store"
)

// Link publishes the log to a cluster, or fills it from one.
type Link interface {
	// Key is equal for two links with the same settings. A reload that keeps
	// it keeps the running link.
	Key() string
	// Run works until ctx ends, recovering from failures by itself.
	Run(ctx context.Context, node *Node)
}

// Joiner is a Link that can also carry queries between the nodes.
type Joiner interface {
	// Join runs node.Peers on a bus until ctx ends, recovering from failures by itself.
	Join(ctx context.Context, node *Node)
}

// Node is the engine as a link sees it.
type Node struct {
	DB       *store.DB
	Events   *eventlog.Log
	Accounts *account.Table
	Timing   timing.Timing
	Log      *zap.Logger
	// Notify never blocks.
	Notify func(api.Notice)
	// Accepted counts an event that a mirror has put in the log.
	Accepted func()
	// Paused reports whether the operator has paused the firehose.
	Paused func() bool
	// AwaitShared fails while the node has yet to read its cluster's takedowns, and must then move no events.
	AwaitShared func(context.Context) error
	// SharedProblem says why the shared settings are out of reach, or is nil.
	SharedProblem func() error
	// IsTold reports whether the stream has carried an entry already, or a takedown or lifting that overrules it.
	IsTold func(*eventlog.Entry) bool
	// NoteTold is given what has been published, so that twins can know that.
	NoteTold func(context.Context, []*eventlog.Entry) error
	// Peers is nil without the control option.
	Peers *query.Peers

	mu    sync.Mutex
	stats api.ClusterStats
}

// Report edits what /stats shows.
func (n *Node) Report(edit func(*api.ClusterStats)) {
	n.mu.Lock()
	defer n.mu.Unlock()
	edit(&n.stats)
}

// Stats returns what has been reported.
func (n *Node) Stats() *api.ClusterStats {
	n.mu.Lock()
	stats := n.stats
	n.mu.Unlock()
	if n.Peers != nil {
		stats.Nodes, stats.Uncovered = n.Peers.Describe()
	}
	if problem := n.SharedProblem(); problem != nil && stats.Error == "" {
		stats.Error = problem.Error()
	}
	return &stats
}
