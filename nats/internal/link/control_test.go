package link_test

import (
	"context"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"go.uber.org/zap"

	"github.com/caddy-hydrant/caddy-hydrant/internal/engine/cluster"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/testclient"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/setting"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task"
	"github.com/caddy-hydrant/caddy-hydrant/nats/internal/link"
	"github.com/caddy-hydrant/caddy-hydrant/store"
)

const word setting.Of[string] = "word"

// member is a node that has only settings. They outlast its connections, like a data directory.
type member struct {
	*rig
	db     *store.DB
	shared *cluster.Shared
	group  *task.Group

	mu      sync.Mutex
	applied map[string]setting.Setting
}

func (r *rig) member(bucket string) *member {
	db, err := store.Open(filepath.Join(r.TempDir(), "db"))
	require.NoError(r, err)
	m := &member{rig: r, db: db, applied: map[string]setting.Setting{}}
	r.Cleanup(func() {
		m.stop()
		require.NoError(r, db.Close())
	})
	m.start(bucket)
	return m
}

// start returns once the member has read the bucket.
func (m *member) start(bucket string) {
	shared, err := cluster.OpenShared(cluster.SharedDeps{
		Bucket: bucket, DB: m.db, Log: zap.NewNop(), Patience: testclient.Patience, Retry: 20 * time.Millisecond,
		Knows: func(setting.Kind) bool { return true }, Apply: m.apply, Stored: m.stored,
	})
	require.NoError(m, err)
	m.shared, m.group = shared, task.NewGroup(context.Background(), zap.NewNop())
	m.group.Go(func(ctx context.Context) {
		link.Share(ctx, shared, link.Settings{URLs: m.servers[0].URL(), Stream: "S", Replicas: 1, Control: bucket})
	})
	require.NoError(m, shared.AwaitCurrent(m.Context()))
}

func (m *member) stop() { m.group.Stop() }

func (m *member) apply(_ context.Context, settings []setting.Setting) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, s := range settings {
		m.applied[s.Key] = s
	}
	return nil
}

func (m *member) stored() (all []setting.Setting) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, s := range m.applied {
		if !s.Deleted() {
			all = append(all, setting.Setting{ID: s.ID, Value: s.Value})
		}
	}
	return all
}

func (m *member) write(settings ...setting.Setting) {
	require.NoError(m, setting.Editor(m.shared.Edit).Write(m.Context(), settings...))
}

// await returns a key's setting, once the member has applied one.
func (m *member) await(key string) (s setting.Setting) {
	testclient.Eventually(m, key+" is applied", func() (found bool) {
		m.mu.Lock()
		defer m.mu.Unlock()
		s, found = m.applied[key]
		return found
	})
	return s
}

// hearAll returns once the member has heard all that another has written or put back.
func (m *member) hearAll(other *member, marker string) {
	other.write(word.Set(marker, ""))
	m.await(marker)
}

// manage is for what NATS's tools do, and is patient since one server loses no request.
func (r *rig) manage(do func(context.Context) error) {
	ctx, cancel := context.WithTimeout(r.Context(), testclient.Patience)
	defer cancel()
	require.NoError(r, do(ctx))
}

func TestSharing(t *testing.T) {
	r := newRig(t, 1)
	on := func(t *testing.T) *rig { return &rig{T: t, servers: r.servers, conn: r.conn, js: r.js} }

	t.Run("a node that moves to another bucket joins it anew", func(t *testing.T) {
		r := on(t)
		resident, mover := r.member("THERE"), r.member("HERE")
		resident.write(word.Set("kept", "there"), word.Set("both", "there"), word.Set("command", "old"))
		mover.write(word.Delete("kept"), word.Set("both", "here"), word.Set("own", "here"))
		mover.stop()
		mover.start("THERE")
		resident.await("own")
		resident.hearAll(mover, "moved")
		for _, m := range []*member{resident, mover} {
			require.Equal(t, `"there"`, string(m.await("kept").Value))
			require.Equal(t, `"there"`, string(m.await("both").Value))
		}
		require.True(t, mover.await("command").Past)
	})

	t.Run("what is put back is past only for a node that has joined since", func(t *testing.T) {
		r := on(t)
		giver, absent := r.member("LOST"), r.member("LOST")
		absent.stop()
		giver.write(word.Set("command", "old"))
		giver.stop()
		r.manage(func(ctx context.Context) error { return r.js.DeleteKeyValue(ctx, "LOST") })
		newcomer := r.member("LOST")
		newcomer.stop()
		newcomer.start("LOST")
		giver.start("LOST")
		require.True(t, newcomer.await("command").Past)
		absent.start("LOST")
		require.False(t, absent.await("command").Past)
		giver.write(word.Set("next", "new"))
		require.False(t, newcomer.await("next").Past)
	})

	t.Run("an emptied bucket gets its deletions back", func(t *testing.T) {
		r := on(t)
		stale, current := r.member("PURGED"), r.member("PURGED")
		stale.write(word.Set("lifted", "ban"))
		current.await("lifted")
		stale.stop()
		current.write(word.Delete("lifted"))
		r.manage(func(ctx context.Context) error {
			stream, err := r.js.Stream(ctx, "KV_PURGED")
			if err != nil {
				return err
			}
			return stream.Purge(ctx)
		})
		stale.start("PURGED")
		testclient.Eventually(t, "the deletion is back", func() bool { return new(stale.await("lifted")).Deleted() })
		require.True(t, new(current.await("lifted")).Deleted())
	})
}
