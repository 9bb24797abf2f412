package account

import (
	"slices"
	"time"

	"github.com/bluesky-social/indigo/atproto/syntax"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/car"
)

// maxGaps is how many gaps an account keeps apart. Older ones merge.
const maxGaps = 4

// Gap holds the revs between two commits that passed, of which some may have been missed.
type Gap struct{ After, Before syntax.TID }

// Chain is what has passed of an account's commits: every one from First to
// Rev, but for those in Gaps. Its methods never write to a slice that it had.
type Chain struct {
	Rev  syntax.TID
	Head car.CID
	Data car.CID
	// First is empty if the chain begins with the repository, or its start was not kept.
	First syntax.TID
	// Gaps holds the newest of all GapCount gaps, in order.
	Gaps     []Gap
	GapCount int64
	// WentBack is the last rev that was refused for lying below Rev although it was newer.
	WentBack syntax.TID
}

// Link is what a #commit or a #sync says of its place in the chain.
type Link struct {
	Rev syntax.TID
	// Since and PrevData name the commit before it, and are zero where the event does not.
	// A #sync changes nothing, so its PrevData is its own root.
	Since    syntax.TID
	PrevData car.CID
	// Dated is when its source says that it happened.
	Dated time.Time
}

// Fit is how a link relates to a chain.
type Fit uint8

// The fits.
const (
	// Next continues the chain, as far as can be told.
	Next Fit = iota
	// Opens is the first that is seen of a repository with a past.
	Opens
	// Skips is newer than the chain, and follows a commit that has not passed.
	Skips
	// Seen has passed.
	Seen
	// Late was skipped, and can no longer pass in order.
	Late
	// Backwards was made after the chain's head, but has a lower rev.
	Backwards
)

// longerThanAnyWindow is an age at which no source still replays a commit.
const longerThanAnyWindow = 30 * 24 * time.Hour

// Fit places a link. Roots alone cannot show every gap, since changes may cancel
// out and old hosts name no root, so a since above the head counts too.
func (c *Chain) Fit(l Link) Fit {
	switch {
	case c.Rev == "" && (l.Since != "" || l.PrevData.Defined()):
		return Opens
	case c.Rev == "":
		return Next
	case l.Rev > c.Rev && (l.Since > c.Rev && l.Since < l.Rev || l.PrevData.Defined() && l.PrevData != c.Data):
		return Skips
	case l.Rev > c.Rev:
		return Next
	case l.Rev == c.Rev:
		return Seen
	// No old commit can follow the head, or one that was refused after it.
	case l.Since == c.Rev, c.WentBack != "" && (l.Since == c.WentBack || l.Rev == c.WentBack),
		c.Rev.Time().Sub(l.Rev.Time()) > longerThanAnyWindow && l.Dated.After(c.Rev.Time()):
		return Backwards
	case l.Rev < c.First || slices.ContainsFunc(c.Gaps, func(g Gap) bool { return g.After < l.Rev && l.Rev < g.Before }):
		return Late
	}
	return Seen
}

// Advance moves the head to a link that is not below it, and notes what that skips.
func (c *Chain) Advance(l Link, head, data car.CID) Fit {
	fit := c.Fit(l)
	switch fit {
	case Opens:
		c.First = l.Rev
	case Skips:
		c.Gaps, c.GapCount = append(slices.Clone(c.Gaps), Gap{c.Rev, l.Rev}), c.GapCount+1
		if len(c.Gaps) > maxGaps {
			// This calls some repeats late, but never a lost commit a repeat.
			c.Gaps[1].After, c.Gaps = c.Gaps[0].After, c.Gaps[1:]
		}
	}
	if l.Rev != c.Rev {
		c.WentBack = ""
	}
	c.Rev, c.Head, c.Data = l.Rev, head, data
	return fit
}
