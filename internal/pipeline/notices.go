package pipeline

import (
	"cmp"
	"errors"

	"github.com/bluesky-social/indigo/atproto/syntax"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/endpoint"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/firehose"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/reject"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/account"
)

// arrivalOf describes an #identity, #account or #sync to its account's mark.
func arrivalOf(ev *event) account.Arrival {
	a := account.Arrival{Stream: uint64(ev.origin.id) + ev.ticket.Epoch, Seq: ev.Seq}
	a.AtUS, a.Direct = dateOf(&ev.Frame, ev.received).UnixMicro(), ev.origin.host != 0
	if at := ev.When(); !at.IsZero() {
		a.StampUS = at.UnixMicro()
	}
	if a.Content = account.Digest(ev.Handle); ev.Kind == firehose.Account {
		a.Content, a.Withholds = standingOf(ev).Digest(), !ev.Active
	}
	return a
}

func standingOf(ev *event) account.Standing {
	return account.Standing{Inactive: !ev.Active, Status: ev.Status}
}

// skipCopy refuses a copy. Its source's progress is noted, unless that is not v.host's to make.
func skipCopy(ev *event, v *verdict) error {
	if ev.isForeignTo(v.host) {
		return errDuplicate
	}
	v.refusal = errDuplicate
	return nil
}

// homeOf returns where an account lives, as far as is known without asking.
func (p *Pipeline) homeOf(did syntax.DID, a *account.Account) endpoint.ID {
	if id, ok := p.resolver.Get(did); ok {
		return endpoint.IDOf(id.PDS.Host)
	}
	return a.Host
}

func (p *Pipeline) judgeIdentity(ev *event, a *account.Account, v *verdict) error {
	likeness := a.IdentityMark.Match(arrivalOf(ev)).Likeness
	v.host = p.homeOf(ev.DID, a)
	switch likeness {
	case account.Reread:
		return errDuplicate
	case account.Copy, account.Forgotten:
		return skipCopy(ev, v)
	}
	if a.Rev != "" {
		if err := p.awaitRivals(ev, v.host, p.forNotice()); err != nil {
			return err
		}
	}
	id, err := p.freshIdentity(ev)
	tombstoned := reject.ReasonOf(err) == reject.DIDNotFound
	if err != nil && !tombstoned {
		return err
	}
	v.host, v.document = endpoint.IDOf(id.PDS.Host), id.Digest()
	// Any host may send this, but only the account's own may call its handle invalid.
	handle, _ := syntax.ParseHandle(ev.Handle)
	disowned := handle == syntax.HandleInvalid && !ev.isForeignTo(v.host)
	misnamed := ev.Handle != "" && !disowned && (handle == "" || string(handle.Normalize()) != id.Handle)
	if err == nil && ev.isForeignTo(v.host) {
		err = errWrongHost(ev, &id)
	} else if err == nil && misnamed {
		err = errMisnamed
	}
	// Each of these may only be ahead of the directory. If not, it is still news
	// of a known account, but brings no stranger's account into the database.
	if err = p.doubt(ev, err); isWait(err) || err != nil && !a.Known && !errors.Is(err, errMisnamed) {
		return err
	}
	if a.Rev != "" {
		p.lookAgain(ev)
	}
	// Only the document can tell a new event from one that looks like a copy.
	if v.document == a.Document && (likeness == account.Lookalike || likeness == account.Echo) {
		return skipCopy(ev, v)
	}
	if misnamed {
		v.frame = ev.WithHandle(cmp.Or(id.Handle, string(syntax.HandleInvalid)))
	}
	return nil
}

var (
	errMisnamed          = errors.New("the DID document has another handle")
	errMayHaveMoved      = errors.New("the account may have moved")
	errThrottledUpstream = reject.Errorf(reject.ThrottledUpstream, "a relay's limit hides nothing here")
)

// credence is what to do with an #account.
type credence uint8

const (
	pass credence = iota
	skip
	// skipButHold skips the event, and takes it as its relay's own takedown.
	skipButHold
	// askOrPass and askOrSkip do as the account's PDS says now, and as named if it cannot be asked.
	askOrPass
	askOrSkip
)

// credenceOf decides on an #account that changes the account's status, or does not.
//
// Only an event that may be old and would change something needs the PDS. No PDS
// decides on a relay's takedown, and its silence never costs a deletion.
func credenceOf(l account.Likeness, said account.Standing, fromRelay, changes bool) credence {
	takedown := fromRelay && said.Moderated()
	switch {
	case l == account.Fresh:
		return pass
	case l == account.Copy:
		return skip
	case takedown && (l != account.Echo || changes):
		return skipButHold
	case takedown || !changes:
		return skip
	case l == account.Echo || l == account.Lookalike || said.Deleted():
		return askOrPass
	}
	return askOrSkip
}

func (p *Pipeline) judgeAccount(ev *event, a *account.Account, v *verdict) error {
	said, fromRelay := standingOf(ev), ev.origin.host == 0
	likeness, holds := a.AccountMark.Match(arrivalOf(ev)).Likeness, fromRelay && a.HeldBy(ev.origin.id)
	v.host = p.homeOf(ev.DID, a)
	switch limited := fromRelay && said.Inactive && said.Status == api.StatusThrottled; {
	case likeness == account.Reread:
		return errDuplicate
	case limited && holds:
		v.refusal = errThrottledUpstream // but it no longer says taken down
		return nil
	case limited:
		return errThrottledUpstream
	case likeness == account.Copy:
		return skipCopy(ev, v)
	case a.Rev != "" || said.Inactive:
		limit := p.forNotice()
		if ev.isForeignTo(v.host) {
			limit = p.forDoubt()
		}
		if err := p.awaitRivals(ev, v.host, limit); err != nil {
			return err
		}
	}
	if v.host = ev.origin.host; !fromRelay {
		if err := p.checkOwnStatus(ev, a); err != nil {
			return err
		}
	}

	credence := credenceOf(likeness, said, fromRelay, said != a.Upstream && said != a.Standing())
	refusal := errDuplicate
	if credence == pass && holds && !said.Inactive && a.Upstream.Inactive {
		// The relay lifts its own hold, and may not have heard what the PDS has said meanwhile.
		credence, refusal = askOrSkip, reject.Errorf(reject.Contradicted, "the PDS has said %s", api.StatusName(false, a.Upstream.Status))
	}
	if likeness == account.Overtaken {
		refusal = reject.Errorf(reject.Late, "a later #account has passed")
	}
	if credence == askOrPass || credence == askOrSkip {
		answer, err := p.askPDS(ev)
		switch {
		case err != nil:
			return err
		case answer.err != nil && credence == askOrPass, answer.err == nil && answer.confirms(said):
			return nil
		case answer.err == nil && likeness == account.Lookalike:
			refusal = reject.Errorf(reject.Contradicted, "sources disagree, and the PDS says %s", api.StatusName(!answer.Inactive, answer.Status))
		}
		if refusal = p.doubtPDS(ev, refusal); isWait(refusal) {
			return refusal
		}
	}
	if credence != pass {
		v.refusal, v.believed = refusal, credence == skipButHold
	}
	return nil
}

// checkOwnStatus checks that a direct PDS may give the account's status.
func (p *Pipeline) checkOwnStatus(ev *event, a *account.Account) error {
	resolve := p.identityOf
	if !ev.Active {
		// A host that an account has just left reports it deactivated, so a cached
		// document is not enough to take one out of service.
		resolve = p.freshIdentity
	}
	id, err := resolve(ev)
	switch {
	case err == nil:
		// What it has not said itself may have come from a new host, through a
		// relay, ahead of the directory. Then no later word would set this right.
		if ev.Status == api.StatusDeactivated && a.AccountMark.Behind(arrivalOf(ev).Stream) {
			if err := p.doubt(ev, errMayHaveMoved); isWait(err) {
				return err
			}
		}
		return p.checkHost(ev, &id)
	case isWait(err) || ev.Active:
		return err
	}
	// The DID may have gone with the account, whose last host then speaks for it.
	home := p.homeOf(ev.DID, a)
	if home == ev.origin.host {
		return nil
	}
	err = p.doubt(ev, err)
	if home == 0 && reject.ReasonOf(err) == reject.DIDNotFound && standingOf(ev).Deleted() && (a.Known || p.policy.Load().indexes(ev.DID)) {
		return nil // and the directory bears that out
	}
	return err
}
