// Package account holds the relay's state for each account, and the rules by
// which that state moves: its chain of commits, its status, and which of its
// other events have been seen.
package account

import (
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/endpoint"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/firehose"
)

// Account is one account's state. The zero value is an active account of
// which nothing has been seen.
type Account struct {
	// Known is true for an account that has been stored.
	Known bool

	Chain
	Status

	// Host is the PDS whose account limit this account counts against.
	Host endpoint.ID
	// Guest is set until the account is first admitted to its host.
	Guest bool

	// Missed is set while consumers are owed a #sync for commits that were
	// withheld, and OwesIdentity while they are owed an #identity.
	Missed, OwesIdentity bool
	// Document is the digest of the identity that was last announced, or zero.
	Document uint32

	IdentityMark, AccountMark, SyncMark Mark
}

// Counted reports whether the account takes up a place on its host.
func (a *Account) Counted() bool { return a.Host != 0 && !a.Guest && !a.Standing().Inactive }

// MarkOf returns the mark for a kind of event other than a commit.
func (a *Account) MarkOf(kind firehose.Kind) *Mark {
	switch kind {
	case firehose.Identity:
		return &a.IdentityMark
	case firehose.Account:
		return &a.AccountMark
	}
	return &a.SyncMark
}
