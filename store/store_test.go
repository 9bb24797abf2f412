package store

import (
	"errors"
	"path/filepath"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
)

const things Table[string] = "things"

func create(t *testing.T) (*DB, string) {
	path := filepath.Join(t.TempDir(), "test.db")
	db, err := Open(path)
	require.NoError(t, err)
	return db, path
}

func TestSecondOpenerIsToldWhy(t *testing.T) {
	db, path := create(t)
	defer db.Close()
	_, err := Open(path)
	require.ErrorContains(t, err, "locked by another process")
}

func TestNewerFormatIsRefused(t *testing.T) {
	db, path := create(t)
	require.NoError(t, errors.Join(formats.Save(db, formatKey, 99), db.Close()))
	_, err := Open(path)
	require.ErrorContains(t, err, "format version 99")
}

func TestMigrationIsAllOrNothing(t *testing.T) {
	db, _ := create(t)
	defer db.Close()
	and := func(later ...migration) []migration { return slices.Concat(migrations, later) }
	write := func(tx *Tx) error { things.Put(tx, "key", "migrated"); return nil }
	require.Error(t, db.upgrade(and(write, func(*Tx) error { return errors.New("no") })))
	all, err := things.All(db)
	require.NoError(t, err)
	require.Empty(t, all)

	require.NoError(t, db.upgrade(and(write)))
	require.NoError(t, db.upgrade(and(func(*Tx) error { return errors.New("ran twice") })))
	value, err := things.Load(db, "key")
	require.NoError(t, err)
	require.Equal(t, "migrated", value)
}

func TestCompactKeepsTheContent(t *testing.T) {
	db, path := create(t)
	require.NoError(t, things.Save(db, "large", string(make([]byte, 4<<20))))
	require.NoError(t, errors.Join(things.Save(db, "kept", "yes"), things.Remove(db, "large"), db.Close()))
	before, after, err := Compact(path)
	require.NoError(t, err)
	require.Less(t, after, before/10)

	db, err = Open(path)
	require.NoError(t, err)
	defer db.Close()
	all, err := things.All(db)
	require.NoError(t, err)
	require.Equal(t, map[string]string{"kept": "yes"}, all)
}
