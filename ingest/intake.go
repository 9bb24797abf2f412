package ingest

import (
	"context"

	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/setting"
	"github.com/caddy-hydrant/caddy-hydrant/store"
)

const (
	storedIntake store.Table[*editedIntake] = "intake"
	intakeKey    string                     = "request_crawl"
)

// Intake says how many new hosts public requestCrawl may add.
type Intake struct {
	Open   bool  `json:"open"`
	PerDay int64 `json:"per_day"`
}

// editedIntake is the operator's change to the intake.
type editedIntake struct {
	Intake
	// Configured is the new_host_limit that it was made under.
	Configured int `json:"configured"`
}

// under returns the intake in force. The later word stands: an edit lasts until
// new_host_limit itself is changed.
func (e *editedIntake) under(newHostLimit int) Intake {
	if e != nil && e.Configured == newHostLimit {
		return e.Intake
	}
	return Intake{Open: newHostLimit > 0, PerDay: int64(newHostLimit)}
}

// Intake returns the intake in force.
func (in *Ingester) Intake() Intake { return in.intake.Load().under(in.config.Load().NewHostLimit) }

// EditIntake changes the intake, across restarts, until new_host_limit is changed.
func (in *Ingester) EditIntake(ctx context.Context, edit func(*Intake)) error {
	if err := in.refuseOnMirror(); err != nil {
		return err
	}
	in.editMu.Lock()
	defer in.editMu.Unlock()
	next := in.Intake()
	edit(&next)
	return in.deps.Write(ctx, intakeSetting.Set(intakeKey, next))
}

func (in *Ingester) applyIntake(_ context.Context, _ *setting.Setting, intake *Intake) error {
	var next *editedIntake
	if intake != nil {
		next = &editedIntake{*intake, in.config.Load().NewHostLimit}
	}
	if err := storedIntake.Save(in.deps.DB, intakeKey, next); err != nil {
		return err
	}
	in.intake.Store(next)
	return nil
}

// dropStaleIntake keeps an edit from returning when new_host_limit is changed
// back. A cluster's edit outlasts one node's configuration. The caller holds changeMu.
func (in *Ingester) dropStaleIntake() error {
	e, config := in.intake.Load(), in.config.Load()
	switch {
	case e == nil || e.Configured == config.NewHostLimit:
		return nil
	case config.Shared:
		return in.applyIntake(context.Background(), nil, &e.Intake)
	}
	in.intake.Store(nil)
	return storedIntake.Remove(in.deps.DB, intakeKey)
}
