// Package reject names the reasons for which an event is not forwarded.
package reject

import (
	"errors"
	"fmt"
)

// Reason is why an event was dropped. Its name appears in /stats, metrics and /repos.
type Reason uint8

// The reasons. docs/operations.md explains each.
const (
	None Reason = iota
	Duplicate
	OldSync
	OutOfOrder
	OtherShard
	Untracked
	ThrottledUpstream
	UnknownType
	Undecodable
	Malformed
	Oversized
	BadBlock
	BadSignature
	CommitMismatch
	FutureRev
	BadTree
	OpNotInTree
	MissingRecord
	WrongPrevData
	Unproved
	DIDNotFound
	Unresolvable
	WrongHost
	Inactive
	TakenDown
	AccountLimit
	Contradicted
	Late
	RevWentBack
	Internal

	// Count is one more than the last reason.
	Count
)

var names = [Count]string{
	None: "none", Duplicate: "duplicate", OldSync: "old_sync", OutOfOrder: "out_of_order",
	OtherShard: "other_shard", Untracked: "untracked", UnknownType: "unknown_type",
	Undecodable: "undecodable", Malformed: "malformed", Oversized: "oversized", BadBlock: "bad_block",
	BadSignature: "bad_signature", CommitMismatch: "commit_mismatch", FutureRev: "future_rev",
	BadTree: "bad_tree", OpNotInTree: "op_not_in_tree", MissingRecord: "missing_record",
	WrongPrevData: "wrong_prev_data", Unproved: "unproved", DIDNotFound: "did_not_found",
	Unresolvable: "unresolvable", WrongHost: "wrong_host", Inactive: "inactive", TakenDown: "taken_down",
	AccountLimit: "account_limit", Contradicted: "contradicted", Internal: "internal",
	ThrottledUpstream: "throttled_upstream", Late: "late", RevWentBack: "rev_went_back",
}

func (r Reason) String() string { return names[r] }

// Routine reports whether the reason is part of normal work, and no fault.
func (r Reason) Routine() bool { return r <= UnknownType }

// Error is a rejection with its particulars.
type Error struct {
	Reason Reason
	Detail string
}

func (e *Error) Error() string { return e.Reason.String() + ": " + e.Detail }

// Errorf returns a rejection.
func Errorf(reason Reason, format string, args ...any) error {
	return &Error{Reason: reason, Detail: fmt.Sprintf(format, args...)}
}

// DetailOf returns err's text, without the reason if it is a rejection.
func DetailOf(err error) string {
	if e, ok := errors.AsType[*Error](err); ok {
		return e.Detail
	}
	return err.Error()
}

// ReasonOf returns None for nil, and Internal for an error that is no rejection.
func ReasonOf(err error) Reason {
	if err == nil {
		return None
	}
	if e, ok := errors.AsType[*Error](err); ok {
		return e.Reason
	}
	return Internal
}
