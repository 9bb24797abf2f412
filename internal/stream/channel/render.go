package channel

import (
	"cmp"
	"context"
	"encoding/json"

	"github.com/bluesky-social/indigo/atproto/syntax"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/firehose"
	"github.com/caddy-hydrant/caddy-hydrant/internal/index"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/account"
)

// event is one of Tap's. Type names the part that is set.
type event struct {
	ID       int64              `json:"id"`
	Type     string             `json:"type"`
	Record   *index.RecordEvent `json:"record,omitempty"`
	Identity *identityEvent     `json:"identity,omitempty"`
}

type identityEvent struct {
	DID      syntax.DID    `json:"did"`
	Handle   syntax.Handle `json:"handle"`
	IsActive bool          `json:"is_active"`
	Status   string        `json:"status"`
}

// tapStatus returns one of the five statuses that Tap's clients accept. A
// status that describes a relay and not the account is no news to them.
func tapStatus(s account.Standing) (status string, news bool) {
	switch {
	case !s.Inactive:
		return api.StatusActive, true
	case s.Status == api.StatusThrottled || s.Status == "desynchronized":
		return api.StatusActive, false
	case s.Status == api.StatusTakenDown || s.Status == api.StatusSuspended || s.Status == api.StatusDeleted:
		return s.Status, true
	}
	return api.StatusDeactivated, true
}

// tellsIdentity reports whether an entry that has no record is sent. A greeting
// is, whatever has become of its event, since records may be next. An account
// that is not tracked needs none: it gets an identity event if it is added again.
func (e *entry) tellsIdentity(in index.Loaded) bool {
	if e.greets {
		return in.Owner.Tracked
	}
	_, news := tapStatus(in.Owner.Standing)
	return in.Identity != nil || in.Account != nil && news
}

// render returns nil for an event that is not sent.
func (c *Channel) render(e *entry, in index.Loaded) ([]byte, error) {
	if r := in.Record; r != nil {
		if r.Action == firehose.Update && c.Doubt.covers(e.Heading) {
			r.Action = firehose.Create
		}
		return json.Marshal(event{ID: e.ID, Type: "record", Record: r})
	}
	if !e.tellsIdentity(in) {
		return nil, nil
	}
	status, _ := tapStatus(in.Owner.Standing)
	if c.deps.Accounts.IsTakenDown(in.Owner.DID) {
		status = api.StatusTakenDown
	}
	return json.Marshal(event{ID: e.wireID(), Type: "identity", Identity: &identityEvent{
		DID: in.Owner.DID, Handle: cmp.Or(e.handle, syntax.HandleInvalid), IsActive: status == api.StatusActive, Status: status,
	}})
}

// hasHandle reports whether an event can go. If not, its lane waits for the check of its handle.
func (c *Channel) hasHandle(e *entry) bool {
	if e.Subject != "" || e.handle != "" {
		return true
	}
	resolver := c.deps.Handles()
	if resolver == nil {
		return true
	}
	e.lane.verifying = true
	c.verifying++
	c.group.Go(func(ctx context.Context) {
		handle := syntax.HandleInvalid
		defer func() { c.verified(e, handle) }()
		loaded, err := c.deps.Index.Load([]index.Heading{e.Heading})
		if err != nil || !e.tellsIdentity(loaded[0]) && !loaded[0].Owner.Tracked {
			return
		}
		did := loaded[0].Owner.DID
		if loaded[0].Identity != nil {
			resolver.Forget(did) // the engine does too, but perhaps later
		}
		ctx, cancel := context.WithTimeout(ctx, 6*c.deps.Timing.Request)
		defer cancel()
		handle, _ = resolver.Verified(ctx, did) // a domain that is down may not hold up the records
	})
	return false
}

func (c *Channel) verified(e *entry, handle syntax.Handle) {
	c.mu.Lock()
	defer c.mu.Unlock()
	e.handle, e.lane.verifying = handle, false
	c.verifying--
	if c.lanes[e.Repo] == e.lane { // a late ack may have ended it
		c.place(e.lane)
	}
	c.changed.Broadcast()
}
