package engine

import (
	"context"
	"errors"
	"fmt"

	"github.com/bluesky-social/indigo/atproto/syntax"
	"go.uber.org/zap"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/pipeline"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/setting"
)

const (
	// pauseSetting is by the kind of work.
	pauseSetting setting.Of[bool] = "pause"
	// revCommand is by DID.
	revCommand setting.Of[bool] = "rev"
)

func (e *Engine) newAppliers() setting.Appliers {
	appliers := setting.Appliers{}
	e.Ingest.Handle(appliers)
	e.pipeline.Handle(appliers, e.announces)
	pauseSetting.Handle(appliers, e.applyPause)
	revCommand.Handle(appliers, e.applyResetRev)
	toldSetting.Handle(appliers, func(context.Context, *setting.Setting, *int64) error { return nil })
	return appliers
}

// edit is the one way in for a change: through the cluster if there is one, and from there to applySettings.
func (e *Engine) edit(ctx context.Context, id setting.ID, edit setting.Edit) error {
	if shared := e.sharing.current.Load(); shared != nil {
		return shared.Edit(ctx, id, edit)
	}
	next, _ := edit(new(setting.Setting), 0)
	return e.applySettings(ctx, []setting.Setting{next})
}

func (e *Engine) write(ctx context.Context, settings ...setting.Setting) error {
	return setting.Editor(e.edit).Write(ctx, settings...)
}

// applySettings returns once the settings are in force and durable.
func (e *Engine) applySettings(ctx context.Context, settings []setting.Setting) error {
	takedowns := false
	for _, s := range settings {
		takedowns = takedowns || s.Kind == setting.Kind(pipeline.TakedownSetting)
		if err := e.appliers[s.Kind](ctx, &s); errors.Is(err, setting.ErrMalformed) {
			e.Log.Warn("a shared setting is ignored", zap.String("kind", string(s.Kind)), zap.String("key", s.Key), zap.Error(err))
		} else if err != nil {
			return err
		}
	}
	if takedowns {
		return e.Journal.Checkpoint(ctx)
	}
	return nil
}

// storedSettings returns all that is in force, as the settings that would make it.
func (e *Engine) storedSettings() (all []setting.Setting) {
	for _, did := range e.Journal.Accounts.AllTakenDown() {
		all = append(all, pipeline.TakedownSetting.Set(string(did), pipeline.Takedown{Down: true}))
	}
	running := e.Ingestion()
	for name, runs := range kindsOfWork(&running) {
		if !*runs {
			all = append(all, pauseSetting.Set(name, true))
		}
	}
	return append(all, e.Ingest.Settings()...)
}

// announces reports whether this node tells of an account's takedown. A mirror
// cannot add to its upstream's sequence, and in a cluster it falls to the account's shard.
func (e *Engine) announces(did syntax.DID) bool {
	o := e.Options()
	return !o.Sources.IsMirror && (!o.Shared() || o.Shard.Has(did))
}

func kindsOfWork(i *api.Ingestion) map[string]*bool {
	return map[string]*bool{"firehose": &i.Firehose, "crawler": &i.Crawler, "backfill": &i.Backfill}
}

// IngestionEdit says which kinds of work are to run. It leaves what is nil as it is.
type IngestionEdit struct {
	Firehose *bool `json:"firehose"`
	Crawler  *bool `json:"crawler"`
	Backfill *bool `json:"backfill"`
}

// EditIngestion pauses and resumes. A pause lasts across restarts.
func (e *Engine) EditIngestion(ctx context.Context, edit IngestionEdit) error {
	var changes []setting.Setting
	for name, runs := range map[string]*bool{"firehose": edit.Firehose, "crawler": edit.Crawler, "backfill": edit.Backfill} {
		if runs != nil {
			changes = append(changes, pauseSetting.Set(name, !*runs))
		}
	}
	return e.write(ctx, changes...)
}

func (e *Engine) applyPause(_ context.Context, s *setting.Setting, paused *bool) error {
	e.running.Lock()
	defer e.running.Unlock()
	next := e.Ingestion()
	runs := kindsOfWork(&next)[s.Key]
	if runs == nil {
		return setting.Malformed(fmt.Errorf("%.40q cannot be paused", s.Key))
	}
	*runs = paused == nil || !*paused
	if err := pauses.Save(e.DB, settingKey, invert(next)); err != nil {
		return err
	}
	e.ingestion.Store(&next)
	e.Ingest.Pause(e.holdsSources())
	e.runCrawler()
	return nil
}
