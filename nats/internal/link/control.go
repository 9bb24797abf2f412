package link

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/caddy-hydrant/caddy-hydrant/internal/engine/cluster"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task"
)

const (
	// bucketHistory lets a node that is a moment behind still hear each write to a key.
	bucketHistory = 4
	hearBatch     = 1000
	bucketCheck   = time.Second
	// stuckBucketChecks without progress, while the bucket is ahead, end a session.
	stuckBucketChecks = 2
	// electionGrace is how long a starting node waits for servers that answer, but have no leader.
	electionGrace = 20 * time.Second
)

var errNoStream = errors.New("no ingest node has made it yet")

// control follows the key-value bucket of the shared settings.
type control struct {
	link
	shared *cluster.Shared
}

// Share keeps a node's settings in step with the bucket until ctx ends. It has a
// connection of its own, so that a takedown waits behind no events.
func Share(ctx context.Context, shared *cluster.Shared, s Settings) {
	c := &control{link{Node: new(cluster.Node), Settings: s}, shared}
	for began := time.Now(); ; {
		reached := false
		err := c.connected(ctx, func(ctx context.Context) error {
			reached = true
			return c.session(ctx)
		})
		if ctx.Err() != nil {
			return
		}
		shared.Fail(fmt.Errorf("bucket %s: %w", s.Control, err), !reached || errors.Is(err, errNoStream) || time.Since(began) > electionGrace)
		task.Sleep(ctx, task.Backoff(1, shared.Retry, shared.Retry))
	}
}

// openBucket creates a missing bucket with as many replicas as the stream.
func (c *control) openBucket(ctx context.Context) (jetstream.KeyValue, error) {
	bucket, err := c.js.KeyValue(ctx, c.Control)
	if !errors.Is(err, jetstream.ErrBucketNotFound) {
		return bucket, err
	}
	replicas := c.Replicas
	switch stream, err := c.js.Stream(ctx, c.Stream); {
	case err == nil:
		replicas = stream.CachedInfo().Config.Replicas
	case !errors.Is(err, jetstream.ErrStreamNotFound):
		return nil, err
	case replicas == 0:
		return nil, errNoStream
	}
	return c.js.CreateKeyValue(ctx, jetstream.KeyValueConfig{
		Bucket: c.Control, Description: "caddy-hydrant's shared settings", History: bucketHistory, Replicas: replicas,
	})
}

// describeBucket asks the bucket's leader.
func (c *control) describeBucket(ctx context.Context) (*jetstream.StreamInfo, error) {
	stream, err := c.js.Stream(ctx, "KV_"+c.Control)
	if err != nil {
		return nil, fmt.Errorf("checking: %w", err)
	}
	info := stream.CachedInfo()
	if info.Cluster != nil && info.Config.Replicas > 1 && info.Cluster.Leader == "" {
		return nil, errors.New("it has no leader")
	}
	return info, nil
}

func swapIn(bucket jetstream.KeyValue) cluster.Swap {
	return func(ctx context.Context, name string, data []byte, revision uint64) (uint64, error) {
		ctx, cancel := context.WithTimeout(ctx, requestTimeout)
		defer cancel()
		revision, err := bucket.Update(ctx, name, data, revision)
		if errors.Is(err, jetstream.ErrKeyRevisionMismatch) {
			return 0, cluster.ErrRaced
		}
		return revision, err
	}
}

// session returns only with an error.
func (c *control) session(ctx context.Context) error {
	bucket, err := c.openBucket(ctx)
	if err != nil {
		return fmt.Errorf("opening: %w", err)
	}
	first, err := c.describeBucket(ctx)
	if err != nil {
		return err
	}
	watcher, err := bucket.WatchAll(ctx)
	if err != nil {
		return fmt.Errorf("watching: %w", err)
	}
	defer func() {
		go func() { // the library blocks on a full channel, and closes it with the connection
			for range watcher.Updates() {
				continue
			}
		}()
	}()
	w := &watch{control: c, Session: c.shared.Follow(swapIn(bucket)), first: first, updates: watcher.Updates()}
	checks := time.NewTicker(bucketCheck)
	defer checks.Stop()
	for mend := true; err == nil; {
		// The watch may be served by a replica that is behind, so the leader says where the end is.
		if mend && (w.heard >= first.State.LastSeq || first.State.Msgs == 0) {
			if mend, err = w.Mend(ctx); err != nil || mend && len(w.updates) == 0 {
				continue
			}
		}
		select {
		case entry, open := <-w.updates:
			err = w.hear(ctx, entry, open)
		case <-checks.C:
			mend, err = true, w.check(ctx)
		case <-ctx.Done():
			err = ctx.Err()
		}
	}
	return err
}

// watch is the progress of one session.
type watch struct {
	*control
	*cluster.Session
	first   *jetstream.StreamInfo
	updates <-chan jetstream.KeyValueEntry

	// heard is the latest revision, and checked what that was at the last check.
	heard, checked uint64
	stuck          int
}

// hear passes on an entry with those that wait behind it, which then share a write to disk.
func (w *watch) hear(ctx context.Context, entry jetstream.KeyValueEntry, open bool) error {
	var entries []cluster.Entry
	for ; open; entry, open = <-w.updates {
		if entry != nil { // which marks the end of what the replica had
			entries = append(entries, cluster.Entry{Name: entry.Key(), Data: entry.Value(), Revision: entry.Revision()})
			w.heard = max(w.heard, entry.Revision())
		}
		if len(entries) == hearBatch || len(w.updates) == 0 {
			return w.Hear(ctx, entries...)
		}
	}
	return errors.New("the watch has ended")
}

// check returns an error if the session should start over.
func (w *watch) check(ctx context.Context) error {
	names := w.Names()
	info, err := w.describeBucket(ctx)
	if err != nil {
		return err
	}
	if w.stuck++; w.heard != w.checked || len(w.updates) > 0 || w.heard >= info.State.LastSeq || info.State.Msgs == 0 {
		w.checked, w.stuck = w.heard, 0
	}
	switch {
	case !info.Created.Equal(w.first.Created) || info.State.LastSeq < w.heard:
		return errors.New("it has been replaced")
	case info.State.NumSubjects < uint64(names):
		return errors.New("it has lost keys")
	case w.stuck >= stuckBucketChecks:
		return w.skipRemoved(ctx, info.State.LastSeq)
	}
	return nil
}

// skipRemoved explains a watch that stays behind the bucket's last revision, if that was removed with NATS's tools.
func (w *watch) skipRemoved(ctx context.Context, last uint64) error {
	stream, err := w.js.Stream(ctx, "KV_"+w.Control)
	if err == nil {
		_, err = stream.GetMsg(ctx, last)
	}
	if !errors.Is(err, jetstream.ErrMsgNotFound) || uint64(w.Names()) < stream.CachedInfo().State.NumSubjects {
		return errors.New("it is ahead, but delivers nothing")
	}
	w.heard = last
	return nil
}
