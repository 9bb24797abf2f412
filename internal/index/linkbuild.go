package index

import (
	"bytes"
	"context"

	"github.com/bluesky-social/indigo/atproto/syntax"
	"go.uber.org/zap"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
)

// linkBuild is how far the records that were there when links were turned on have
// been linked. A write leaves the links of those still to come to the build.
type linkBuild struct {
	// Next is the key from which it goes on, through the repos up to LastRepo.
	Next     []byte `json:"next"`
	LastRepo uint32 `json:"last_repo"`
	// Done and Total count records.
	Done  int64 `json:"done"`
	Total int64 `json:"total"`
}

// KeepLinks turns links on or off, after Configure. Links that are not kept go stale, so off drops them.
func (ix *Index) KeepLinks(on bool) {
	if ix.linksWanted.Store(on); ix.isReady() {
		_ = ix.reflectLinks() // this is tried again with each tick
	}
}

func (ix *Index) reflectLinks() error {
	if ix.linksWanted.Load() == ix.state().Links.On {
		return nil
	}
	return ix.write(func(t *txn) error {
		switch on := ix.linksWanted.Load(); {
		case on == t.Links.On:
		case !on:
			t.Links = linkState{}
			t.DeleteRange(linkSpaces())
			t.soil(&repo{}) // so that a scrub frees their space
		case t.Records == 0:
			t.Links = linkState{On: true}
		default:
			t.Links = linkState{On: true, Build: &linkBuild{LastRepo: t.LastRepo, Total: t.Records}}
			ix.deps.Log.Info("building the links of the stored records", zap.Int64("records", t.Records))
		}
		return nil
	})
}

// buildLinks takes its turn with other writers for each chunk.
func (ix *Index) buildLinks(ctx context.Context) error {
	for ix.state().Links.Build != nil && ctx.Err() == nil {
		if err := ix.write((*txn).continueLinks); err != nil {
			return err
		}
		if s := ix.state().Links; s.On && s.Build == nil {
			ix.deps.Log.Info("the links are built", zap.Int64("links", s.Count))
		}
	}
	return nil
}

func (t *txn) continueLinks() error {
	if t.Links.Build == nil {
		return nil
	}
	b, owner := *t.Links.Build, uint32(0)
	records, size := 0, 0
	t.Links.Build = nil
	for key, raw := range t.Scan(recordSpace.all(), b.Next) {
		p := placeIn(key)
		if p.repo > b.LastRepo {
			break
		}
		if records == chunkRecords || size > chunkBytes || t.linksFull() {
			b.Next, b.Done, t.Links.Build = bytes.Clone(key), b.Done+int64(records), &b
			break
		}
		if p.repo != owner {
			r, err := loadRepo(t.Tx, syntax.DID(t.Get(didSpace.number(p.repo))))
			if owner = p.repo; err != nil {
				return err
			}
			t.fitCover(&r)
		}
		rec, err := decodeRecord(raw)
		if err != nil {
			return err
		}
		t.relink(p, content{}, rec.content)
		records, size = records+1, size+len(raw)
	}
	return nil
}

// linkStats returns nil while links are off.
func (ix *Index) linkStats(s *state) *api.LinkStats {
	if !ix.linksWanted.Load() {
		return nil
	}
	stats := &api.LinkStats{Links: s.Links.Count, Building: !s.Links.On || s.Links.Build != nil}
	if b := s.Links.Build; b != nil {
		stats.RecordsDone, stats.RecordsTotal = b.Done, max(b.Total, b.Done)
	}
	return stats
}
