package pipeline

import (
	"github.com/bluesky-social/indigo/atproto/syntax"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/car"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/endpoint"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/firehose"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/reject"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/verify"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/account"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/journal"
)

// verdict is what judging learned of an event.
type verdict struct {
	verify.Result
	// frame is what to forward.
	frame *firehose.Frame
	// host is where the account lives, or zero if the event does not say.
	host endpoint.ID
	// refusal is set for an event that does not pass, but still leaves a trace in the account.
	refusal error
	// believed is set for a relay's takedown that counts although it looks like a copy.
	believed bool
	// untracked is set if consumers hear nothing of the account.
	untracked bool
	// document is the digest of the identity that an #identity announces.
	document uint32
}

var (
	errDuplicate = reject.Errorf(reject.Duplicate, "already seen")
	errUntracked = reject.Errorf(reject.Untracked, "the index does not track the account")
	errTakenDown = reject.Errorf(reject.TakenDown, "the account is taken down on this relay")
)

// judge makes every check, and changes no account. It returns a wait if it
// first needs an answer from the network, or another source's events.
func (p *Pipeline) judge(ev *event) (verdict, error) {
	v := verdict{frame: &ev.Frame}
	a, err := p.Account(ev.DID)
	if err == nil {
		err = p.checkPassed(ev.origin, &ev.Frame, &a)
	}
	if err == nil {
		err = ev.DecodeOps()
	}
	policy := p.policy.Load()
	if err == nil && policy.Strict {
		err = ev.ValidateStrictly()
	}
	switch {
	case err != nil:
	case policy.Wanted != nil && !policy.Wanted(ev.DID, a.Known, ev.Collections()):
		err = judgeUntracked(ev, &a, &v)
	case !a.Known && p.hasNoRoom(ev):
		err = errNoRoom(ev.origin)
	case ev.Kind == firehose.Identity:
		err = p.judgeIdentity(ev, &a, &v)
	case ev.Kind == firehose.Account:
		err = p.judgeAccount(ev, &a, &v)
	default:
		err = p.judgeCommit(ev, &a, &v, policy.Strict)
	}
	return v, err
}

// judgeUntracked keeps a relay's holds, or the PDS could have the account tracked behind one.
func judgeUntracked(ev *event, a *account.Account, v *verdict) error {
	if ev.Kind != firehose.Account || ev.origin.host != 0 || !standingOf(ev).Moderated() && !a.HeldBy(ev.origin.id) ||
		a.AccountMark.Match(arrivalOf(ev)).Likeness == account.Reread {
		return errUntracked
	}
	v.refusal, v.believed, v.untracked = errUntracked, standingOf(ev).Moderated(), true
	return nil
}

// Account returns an account's state, or the zero Account.
func (p *Pipeline) Account(did syntax.DID) (account.Account, error) {
	a, err := p.journal.Accounts.Get(did)
	a.Sort(p.roster.isRelay)
	return a, err
}

// edit is Journal.Edit with the account as Account returns it.
func (p *Pipeline) edit(did syntax.DID, change func(*journal.Change) error) error {
	return p.journal.Edit(did, func(c *journal.Change) error {
		c.Sort(p.roster.isRelay)
		from := placeOf(&c.Stored)
		err := change(c)
		p.peers.Load().moved(did, from, placeOf(&c.Stored))
		return err
	})
}

// linkOf places a #commit, or a #sync whose signed root is given.
func linkOf(f *firehose.Frame, root car.CID) account.Link {
	l := account.Link{Rev: f.Rev, Since: f.Since, PrevData: f.PrevData, Dated: f.When()}
	if f.Kind == firehose.Sync {
		l.PrevData = root
	}
	return l
}

// checkPassed refuses a #commit or #sync that the account's chain has left behind.
// A chain only grows, so that holds whatever else is unfinished.
func (p *Pipeline) checkPassed(o *Origin, f *firehose.Frame, a *account.Account) error {
	if f.Rev == "" || f.Rev > a.Rev || f.Rev == a.Rev && f.Kind == firehose.Sync {
		return nil
	}
	switch fit := a.Fit(linkOf(f, car.CID{})); {
	case fit == account.Backwards:
		return nil // it is noted once it proves genuine
	case f.Kind == firehose.Sync:
		return reject.Errorf(reject.OldSync, "#sync has rev %s, below the stored %s", f.Rev, a.Rev)
	case fit == account.Late:
		return reject.Errorf(reject.Late, "rev %s came after a later commit had passed", f.Rev)
	}
	p.noteRepeat(o, f, a.Host)
	return errDuplicate
}

// judgeCommit judges a #commit or a #sync.
func (p *Pipeline) judgeCommit(ev *event, a *account.Account, v *verdict, strict bool) (err error) {
	if a.TakenDown {
		return errTakenDown
	}
	if ev.origin == p.self && !a.Missed {
		return errDuplicate
	}
	if !ev.verified {
		if v.Result, err = verify.Event(&ev.Frame, ev.received); err != nil {
			return err
		}
		ev.result, ev.verified = v.Result, true
	}
	if v.Result = ev.result; strict && v.Proof != verify.Proved && a.Rev != "" {
		return reject.Errorf(reject.Unproved, "strict validation cannot prove rev %s: %s", ev.Rev, v.Proof)
	}
	id, err := p.identityOf(ev)
	if err != nil {
		return err
	}
	v.host = endpoint.IDOf(id.PDS.Host)
	if ev.Kind == firehose.Sync && ev.Rev == a.Rev && ev.origin != p.self {
		if l := a.SyncMark.Match(arrivalOf(ev)).Likeness; l != account.Fresh && l != account.Overtaken {
			return skipCopy(ev, v)
		}
	}

	// This comes before the signature, whose failure would replace the key that the missing commits need.
	fit := a.Fit(linkOf(&ev.Frame, v.Commit.Data))
	if barred := a.Standing().Inactive && !a.Throttled || ev.isForeignTo(v.host); fit == account.Skips && !barred && ev.origin != p.self {
		if err = p.awaitRivals(ev, v.host, p.forGap()); err == nil {
			err = p.awaitNewHome(ev, a)
		}
	} else if fit == account.Skips || fit == account.Opens || barred {
		err = p.awaitRivals(ev, v.host, p.forDoubt())
	}
	if err == nil {
		err = p.checkHost(ev, &id)
	}
	if err == nil {
		err = p.doubt(ev, v.Commit.CheckSignature(id.Key))
	}
	switch {
	case err != nil:
	case fit == account.Backwards:
		v.refusal = reject.Errorf(reject.RevWentBack, "rev %s is newer than the stored %s, but lower; if its host counts revs anew, reset the stored rev", ev.Rev, a.Rev)
	case len(a.Holds) > 0:
		err = p.recheckHolds(ev)
	case a.Upstream.Inactive:
		err = p.checkReturn(ev, a)
	}
	return err
}

// checkReturn asks the PDS of an inactive account that commits, since the #account that reactivated it may have been missed.
func (p *Pipeline) checkReturn(ev *event, a *account.Account) error {
	answer, err := p.askPDS(ev)
	switch {
	case err != nil:
		return err
	case answer.err != nil:
		return reject.Errorf(reject.Inactive, "the account is inactive (%s), and asking its PDS failed: %v", a.Upstream.Status, answer.err)
	case answer.Inactive:
		return p.doubtPDS(ev, reject.Errorf(reject.Inactive, "the account is inactive (%s)", a.Upstream.Status))
	}
	return nil
}
