package cluster

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/setting"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task"
	"github.com/caddy-hydrant/caddy-hydrant/store"
)

const (
	// storedShared has the latest setting that this node has applied for each key, by its name in the bucket.
	storedShared store.Table[setting.Setting] = "shared_settings"
	// storedJoined says whose settings those are.
	storedJoined store.Table[membership] = "shared_membership"
	joinedKey    string                  = "value"
)

// membership is a node's place in a cluster.
type membership struct {
	Bucket string `json:"bucket"`
	// JoinedUS is when the node first read all of the bucket, and zero until then.
	JoinedUS int64 `json:"joined_us,omitempty"`
}

// precededBy reports whether a setting was made before the node joined. The bucket's
// order tells that, unless it has lost the setting: only then do clocks decide.
func (m membership) precededBy(s *setting.Setting) bool {
	return m.JoinedUS == 0 || s.PutBack && s.AtUS < m.JoinedUS
}

// Sharer is a Link that can also keep a node's settings in step with a bucket.
type Sharer interface {
	// Bucket is empty if none is configured.
	Bucket() string
	// Share holds one Session after another until ctx ends.
	Share(ctx context.Context, shared *Shared)
}

// SharedDeps is what Shared uses of the engine.
type SharedDeps struct {
	// Bucket names the cluster.
	Bucket string
	DB     *store.DB
	Log    *zap.Logger
	// Patience is how long a write waits for the bucket, and Retry the pause between tries.
	Patience, Retry time.Duration
	// Knows reports whether this release can apply a kind.
	Knows func(setting.Kind) bool
	// Apply puts settings in force, durably.
	Apply func(context.Context, []setting.Setting) error
	// Stored returns what the node has in force, from whatever origin.
	Stored func() []setting.Setting
	// Urgent is the kind that is put back first in a bucket that has lost it.
	Urgent setting.Kind
}

// Shared is a node's copy of a cluster's settings.
//
// The bucket orders the writes to each key, but is not trusted to keep them:
// every node keeps the latest setting of every key, deletions too, and of two
// the one that outranks stands. So a node that returns brings nothing back, and
// a bucket that has lost something gets it back from any node.
type Shared struct {
	SharedDeps

	// applying makes one step of applying settings and noting them. It is taken before mu.
	applying sync.Mutex
	changed  task.Signal

	mu     sync.Mutex
	known  map[string]setting.Setting
	member membership
	// session is nil unless one has caught up, and problem then says why.
	session *Session
	problem error
	// caughtUp and gaveUp stay set.
	caughtUp, gaveUp bool
}

// OpenShared loads what the node last knew. A node that was in another cluster leaves
// that first, since its dates, deletions and commands would overrule this one's.
func OpenShared(deps SharedDeps) (s *Shared, err error) {
	s = &Shared{SharedDeps: deps, problem: errors.New("the shared settings are still being read")}
	if s.member, err = storedJoined.Load(deps.DB, joinedKey); err == nil && s.member.Bucket != deps.Bucket {
		if s.member, err = (membership{Bucket: deps.Bucket}), Leave(deps.DB); err == nil {
			err = storedJoined.Save(deps.DB, joinedKey, s.member)
		}
	}
	if err != nil {
		return nil, err
	}
	s.known, err = storedShared.All(deps.DB)
	return s, err
}

// Leave forgets the cluster of a node that now runs on its own, whose settings
// stay in force. What it then changes is unknown to the cluster, so it can only join anew.
func Leave(db *store.DB) error {
	var member bool
	if err := db.View(func(tx *store.Tx) error {
		member = tx.Has(store.Bucket(storedShared)) || tx.Has(store.Bucket(storedJoined))
		return nil
	}); err != nil || !member {
		return err
	}
	return db.Update(func(tx *store.Tx) error {
		tx.Drop(store.Bucket(storedShared))
		tx.Drop(store.Bucket(storedJoined))
		return nil
	})
}

func (s *Shared) update(change func()) {
	s.mu.Lock()
	change()
	s.mu.Unlock()
	s.changed.Broadcast()
}

func (s *Shared) holds(condition func() bool) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return condition()
}

// Known returns the latest setting of every key.
func (s *Shared) Known() []setting.Setting {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Collect(maps.Values(s.known))
}

// Get returns a key's latest setting, which is a deletion if there is none.
// It waits for those that are being applied, whose effects may be seen already.
func (s *Shared) Get(id setting.ID) setting.Setting {
	s.applying.Lock()
	defer s.applying.Unlock()
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.known[nameOf(id)]
}

// Problem says why the settings may be behind the cluster's, or is nil.
func (s *Shared) Problem() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.problem
}

// Fail reports that the bucket cannot be followed. With giveUp, the node stops waiting for it before it serves.
func (s *Shared) Fail(problem error, giveUp bool) {
	var was error
	s.update(func() { was, s.session, s.problem, s.gaveUp = s.problem, nil, problem, s.gaveUp || giveUp })
	if was == nil || was.Error() != problem.Error() {
		s.Log.Error("the shared settings are out of reach; running on what is known, and refusing changes", zap.Error(problem))
	}
}

// AwaitCurrent waits a while for the bucket to be read to its end. It fails
// only if that has not happened since the start, so that a broken bucket stops no running stream.
func (s *Shared) AwaitCurrent(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, s.Patience)
	defer cancel()
	_ = s.changed.Until(ctx, func() bool { return s.Problem() == nil }) // caughtUp decides
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.caughtUp {
		return nil
	}
	return fmt.Errorf("waiting for the shared settings: %w", s.problem)
}

// AwaitSettled waits until the bucket has been read to its end once, or is out of reach.
func (s *Shared) AwaitSettled(ctx context.Context) error {
	return s.changed.Until(ctx, func() bool { return s.holds(func() bool { return s.caughtUp || s.gaveUp }) })
}

// Edit is a setting.Editor. It returns once the bucket has the setting and this node has applied it.
func (s *Shared) Edit(ctx context.Context, id setting.ID, edit setting.Edit) error {
	limited, cancel := context.WithTimeout(ctx, s.Patience)
	defer cancel()
	for {
		changed := s.changed.Next()
		s.mu.Lock()
		session, err := s.session, s.problem
		s.mu.Unlock()
		if session != nil {
			var written []Entry
			if written, err = session.edit(limited, id, edit); err == nil {
				return session.Hear(ctx, written...)
			}
		}
		if !task.SleepOr(limited, s.Retry, changed) {
			return api.Errorf(http.StatusServiceUnavailable, "ServiceUnavailable",
				"NATS has not confirmed the change, so repeat it later: %v", err)
		}
	}
}
