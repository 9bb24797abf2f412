// Package setting gives every change that an operator can make one form: a kind,
// a key and a value. A node applies its own settings and a cluster's by one path.
package setting

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"time"
)

// Kind names a set of keys that one part of the engine applies.
type Kind string

// ID names one setting.
type ID struct {
	Kind Kind   `json:"kind"`
	Key  string `json:"key"`
}

// Setting is the value of a key, or its deletion.
type Setting struct {
	ID
	// Value is JSON, and empty for a deletion.
	Value json.RawMessage `json:"value,omitempty"`
	// AtUS is when it was written to a cluster, and zero on a node of its own.
	AtUS int64 `json:"at_us"`
	// Inherited marks what a node had stored before it joined.
	Inherited bool `json:"inherited,omitempty"`
	// PutBack marks what the cluster had lost, and a node has given it again.
	PutBack bool `json:"put_back,omitempty"`
	// Past is set for what was written before this node joined the cluster.
	Past bool `json:"-"`
}

// Deleted reports whether the key has no value.
func (s *Setting) Deleted() bool { return len(s.Value) == 0 }

// At is when the setting was written.
func (s *Setting) At() time.Time {
	if s.AtUS == 0 {
		return time.Now()
	}
	return time.UnixMicro(s.AtUS)
}

// Outranks reports whether s stands over another setting of the same key.
//
// A write is dated after the one that it replaces, so dates order a key's writes
// whatever the clocks say. Nobody knows when an inherited setting was made, so it
// yields to every write, a deletion too, and to those that were inherited earlier.
func (s *Setting) Outranks(other *Setting) bool {
	switch {
	case s.Inherited != other.Inherited:
		return other.Inherited
	case s.AtUS != other.AtUS:
		return (s.AtUS > other.AtUS) != s.Inherited
	}
	return string(s.Value) > string(other.Value)
}

// Of is a kind whose values have type T.
type Of[T any] Kind

// ID names one of the kind's settings.
func (k Of[T]) ID(key string) ID { return ID{Kind(k), key} }

// Set gives a key a value.
func (k Of[T]) Set(key string, value T) Setting {
	raw, _ := json.Marshal(value) // every kind's type encodes
	return Setting{ID: k.ID(key), Value: raw}
}

// Delete takes a key's value away.
func (k Of[T]) Delete(key string) Setting { return Setting{ID: k.ID(key)} }

// Read returns a setting's value, which is nil for a deletion.
func (k Of[T]) Read(s *Setting) (value *T, err error) {
	if !s.Deleted() {
		err = json.Unmarshal(s.Value, &value)
	}
	return value, Malformed(err)
}

// ErrMalformed is the error of a setting that no node can apply.
var ErrMalformed = errors.New("the setting is malformed")

// Malformed marks an error, if there is one, as ErrMalformed.
func Malformed(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%w: %w", ErrMalformed, err)
}

// Appliers says how each kind is stored and put in force. Applying a setting twice does no harm.
type Appliers map[Kind]func(context.Context, *Setting) error

// Handle sets a kind's applier, which is given nil for a deletion.
func (k Of[T]) Handle(in Appliers, apply func(context.Context, *Setting, *T) error) {
	in[Kind(k)] = func(ctx context.Context, s *Setting) error {
		value, err := k.Read(s)
		if err != nil {
			return err
		}
		return apply(ctx, s, value)
	}
}

// Writer makes settings, and returns once they are durable and in force on this node.
type Writer func(context.Context, ...Setting) error

// Edit returns a key's next setting, or false to leave it alone. It is given the
// current one, which is a deletion if there is none, and the date of the write.
// It runs again if another node has written meanwhile.
type Edit func(current *Setting, atUS int64) (next Setting, write bool)

// Editor is Writer for a value that depends on the one before it.
type Editor func(context.Context, ID, Edit) error

// Write makes each setting in turn, whatever its key has.
func (edit Editor) Write(ctx context.Context, settings ...Setting) error {
	for _, s := range settings {
		if err := edit(ctx, s.ID, func(*Setting, int64) (Setting, bool) { return s, true }); err != nil {
			return err
		}
	}
	return nil
}
