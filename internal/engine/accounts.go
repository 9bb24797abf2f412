package engine

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/bluesky-social/indigo/atproto/syntax"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/pipeline"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/setting"
)

// Repo gathers all that is known of an account, without asking the network.
func (e *Engine) Repo(did syntax.DID) (api.Repo, error) {
	a, err := e.pipeline.Account(did)
	if err != nil {
		return api.Repo{}, err
	}
	standing := a.Standing()
	r := api.Repo{DID: string(did), Status: api.StatusName(!standing.Inactive, standing.Status), Rev: string(a.Rev), Data: a.Data.String()}
	if id, ok := e.Resolver.Get(did); ok {
		if r.Handle, r.SigningKey = id.Handle, id.Key.Multibase(); r.SigningKey != "" {
			r.SigningKey = "did:key:" + r.SigningKey
		}
		if id.PDS.Host != "" {
			r.PDS = id.PDS.HTTP()
		}
	}
	e.pipeline.Explain(did, &a, &r)
	indexed := false
	if ix, _ := e.Index(); ix != nil {
		if indexed, err = ix.Describe(&r); err != nil {
			return r, err
		}
	}
	switch {
	case a.Known || indexed:
	case r.LastRejection != nil || r.Held != "":
		r.Status = api.StatusUnknown
	case !e.Options().Shard.Has(did):
		return r, api.NotFound("%s is in another shard", did)
	case e.Options().Sources.IsMirror:
		return r, api.NotFound("a mirror keeps no state for accounts; ask its upstream about %s", did)
	default:
		return r, api.NotFound("no event of %s has passed, and none was refused lately", did)
	}
	return r, nil
}

// Repos returns up to limit accounts of the relay and the index that sort after after.
func (e *Engine) Repos(after syntax.DID, limit int) ([]api.Repo, error) {
	dids, err := e.Journal.Accounts.DIDs(after, limit)
	if ix, _ := e.Index(); ix != nil && err == nil {
		var indexed []syntax.DID
		indexed, err = ix.DIDs(after, limit)
		dids = slices.Compact(slices.Sorted(slices.Values(append(dids, indexed...))))
	}
	if err != nil {
		return nil, err
	}
	var repos []api.Repo
	for _, did := range dids[:min(limit, len(dids))] {
		r, err := e.Repo(did)
		if _, gone := errors.AsType[*api.Error](err); err != nil && !gone {
			return nil, err
		}
		repos = append(repos, r)
	}
	return repos, nil
}

// ResetRev forgets an account's stored rev, so that a host with lower ones can carry it on.
func (e *Engine) ResetRev(ctx context.Context, did syntax.DID) error {
	if o := e.Options(); !o.Shared() || e.announces(did) {
		if a, err := e.pipeline.Account(did); err != nil || !a.Known {
			return cmp.Or(err, api.NotFound("no rev of %s is stored", did))
		}
	}
	return e.write(ctx, revCommand.Delete(string(did)))
}

func (e *Engine) applyResetRev(ctx context.Context, command *setting.Setting, _ *bool) error {
	did, err := syntax.ParseDID(command.Key)
	if err != nil || command.Past {
		return setting.Malformed(err)
	}
	err = e.pipeline.ResetRev(ctx, did)
	if ix, _ := e.Index(); ix != nil && err == nil {
		err = ix.ForgetRev(did)
	}
	return err
}

// TakeDown withholds an account, or restores it, and returns once that is durable.
func (e *Engine) TakeDown(ctx context.Context, did syntax.DID, down bool) error {
	return e.edit(ctx, pipeline.TakedownSetting.ID(string(did)), pipeline.EditTakedown(did, down))
}
