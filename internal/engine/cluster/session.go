package cluster

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"slices"
	"time"

	"go.uber.org/zap"

	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/setting"
	"github.com/caddy-hydrant/caddy-hydrant/store"
)

// mendBatch bounds what one call of Mend puts back, so that the bucket is still followed meanwhile.
const mendBatch = 500

// Entry is one value of a bucket. Revisions rise with each write to the bucket.
type Entry struct {
	Name     string
	Data     []byte
	Revision uint64
}

// Swap writes to a bucket if the name is still at that revision, which is 0 for
// a new name, and returns the new revision. Otherwise it returns ErrRaced.
type Swap func(ctx context.Context, name string, data []byte, revision uint64) (uint64, error)

// ErrRaced is the error of a Swap that another came before.
var ErrRaced = errors.New("another node has written the same setting")

// nameOf fits any key to what a bucket allows.
func nameOf(id setting.ID) string {
	digest := sha256.Sum256([]byte(id.Key))
	return string(id.Kind) + "." + hex.EncodeToString(digest[:16])
}

// Session follows a bucket over one connection. Its holder passes every entry to
// Hear, and from the moment that it has passed on all there are, calls Mend regularly.
type Session struct {
	shared *Shared
	swap   Swap

	// Shared.mu guards these.
	revisions map[string]uint64
	// lacking has the names for which the bucket has less than this node.
	lacking map[string]bool
}

// Follow begins a session.
func (s *Shared) Follow(swap Swap) *Session {
	session := &Session{shared: s, swap: swap, revisions: map[string]uint64{}, lacking: map[string]bool{}}
	s.update(func() {
		for name := range s.known {
			session.lacking[name] = true
		}
	})
	return session
}

// Names returns how many names the bucket is known to have.
func (session *Session) Names() int {
	session.shared.mu.Lock()
	defer session.shared.mu.Unlock()
	return len(session.revisions)
}

// Hear applies the entries that outrank what the node has, in order.
func (session *Session) Hear(ctx context.Context, entries ...Entry) error {
	s := session.shared
	s.applying.Lock()
	defer s.applying.Unlock()
	news, lacking := session.sift(entries)
	if len(news) > 0 {
		// A crash between the two steps has the settings applied again.
		if err := s.Apply(ctx, news); err != nil {
			return err
		}
		err := s.DB.Update(func(tx *store.Tx) error {
			for _, one := range news {
				storedShared.Put(tx, nameOf(one.ID), one)
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	s.update(func() {
		for _, one := range news {
			s.known[nameOf(one.ID)] = one
		}
		for _, e := range entries {
			session.revisions[e.Name] = max(session.revisions[e.Name], e.Revision)
		}
		for name, lacks := range lacking {
			if delete(session.lacking, name); lacks {
				session.lacking[name] = true
			}
		}
	})
	return nil
}

// sift returns the settings to apply, and says for each name with a new entry whether the bucket is left with less than the node.
func (session *Session) sift(entries []Entry) (news []setting.Setting, lacking map[string]bool) {
	s := session.shared
	s.mu.Lock()
	defer s.mu.Unlock()
	lacking, latest := map[string]bool{}, map[string]setting.Setting{}
	for _, e := range entries {
		if e.Revision <= session.revisions[e.Name] {
			continue
		}
		have, had := latest[e.Name]
		if !had {
			have, had = s.known[e.Name]
		}
		var heard setting.Setting
		valid := json.Unmarshal(e.Data, &heard) == nil && nameOf(heard.ID) == e.Name && s.Knows(heard.Kind)
		lacking[e.Name] = had && (!valid || have.Outranks(&heard))
		if valid && (!had || heard.Outranks(&have)) {
			heard.Past = s.member.precededBy(&heard)
			news, latest[e.Name] = append(news, heard), heard
		}
	}
	return news, lacking
}

// edit writes one setting, and returns it for Hear.
func (session *Session) edit(ctx context.Context, id setting.ID, edit setting.Edit) ([]Entry, error) {
	s, name := session.shared, nameOf(id)
	s.mu.Lock()
	current, revision := s.known[name], session.revisions[name]
	s.mu.Unlock()
	at := max(time.Now().UnixMicro(), current.AtUS+1)
	next, write := edit(&current, at)
	if !write {
		return nil, nil
	}
	next.ID, next.AtUS = id, at
	return session.put(ctx, next, revision)
}

func (session *Session) put(ctx context.Context, one setting.Setting, revision uint64) ([]Entry, error) {
	data, err := json.Marshal(one)
	if err == nil {
		revision, err = session.swap(ctx, nameOf(one.ID), data, revision)
	}
	if err != nil {
		return nil, err
	}
	return []Entry{{nameOf(one.ID), data, revision}}, nil
}

// Mend gives the bucket some of what it lacks, and reports whether more is left.
// The first call opens the session for writes.
func (session *Session) Mend(ctx context.Context) (more bool, err error) {
	s := session.shared
	if !s.holds(func() bool { return s.session == session }) {
		if err := session.join(ctx); err != nil {
			return false, err
		}
	}
	s.mu.Lock()
	var urgent, rest []setting.Setting
	for name := range session.lacking {
		if one := s.known[name]; one.Kind == s.Urgent {
			urgent = append(urgent, one)
		} else if len(rest) < mendBatch {
			rest = append(rest, one)
		}
	}
	s.mu.Unlock()
	var written []Entry
	for _, one := range append(urgent, rest...) {
		name := nameOf(one.ID)
		s.mu.Lock()
		one, revision, lacks := s.known[name], session.revisions[name], session.lacking[name]
		s.mu.Unlock()
		if !lacks {
			continue
		}
		one.PutBack = true
		entries, err := session.put(ctx, one, revision)
		if err != nil && !errors.Is(err, ErrRaced) { // then the other write is about to be heard
			return false, err
		}
		written = append(written, entries...)
	}
	if len(written) > 0 {
		s.Log.Warn("the bucket lacked settings that this node has; they are put back", zap.Int("settings", len(written)))
	}
	return len(rest) == mendBatch, session.Hear(ctx, written...)
}

// join offers what the node had stored before, for the keys that the cluster has never set.
func (session *Session) join(ctx context.Context) error {
	s := session.shared
	own := slices.DeleteFunc(s.Stored(), func(one setting.Setting) bool {
		return s.holds(func() bool { _, known := s.known[nameOf(one.ID)]; return known })
	})
	for batch := range slices.Chunk(own, mendBatch) {
		var written []Entry
		for _, one := range batch {
			one.Inherited = true
			entries, err := session.edit(ctx, one.ID, func(current *setting.Setting, _ int64) (setting.Setting, bool) { return one, current.AtUS == 0 })
			if err != nil && !errors.Is(err, ErrRaced) {
				return err
			}
			written = append(written, entries...)
		}
		if err := session.Hear(ctx, written...); err != nil {
			return err
		}
	}
	member := s.member // which only a session's holder changes
	if member.JoinedUS == 0 {
		member.JoinedUS = time.Now().UnixMicro()
		if err := storedJoined.Save(s.DB, joinedKey, member); err != nil {
			return err
		}
	}
	s.update(func() { s.member, s.caughtUp, s.session, s.problem = member, true, session, nil })
	s.Log.Info("the shared settings are current", zap.Int("contributed", len(own)))
	return nil
}
