package ingest

import (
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
func (in *Ingester) EditIntake(edit func(*Intake)) error {
	if err := in.refuseOnMirror(); err != nil {
		return err
	}
	in.changeMu.Lock()
	defer in.changeMu.Unlock()
	next := &editedIntake{in.Intake(), in.config.Load().NewHostLimit}
	edit(&next.Intake)
	if err := storedIntake.Save(in.deps.DB, intakeKey, next); err != nil {
		return err
	}
	in.intake.Store(next)
	return nil
}

// dropStaleIntake keeps an edit from returning when new_host_limit is changed
// back. The caller holds changeMu.
func (in *Ingester) dropStaleIntake() error {
	if e := in.intake.Load(); e == nil || e.Configured == in.config.Load().NewHostLimit {
		return nil
	}
	in.intake.Store(nil)
	return storedIntake.Remove(in.deps.DB, intakeKey)
}
