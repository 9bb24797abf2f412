package verify

import (
	"errors"
	"time"

	"github.com/bluesky-social/indigo/atproto/syntax"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/car"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/dagcbor"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/firehose"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/reject"
)

// maxClockSkew is how far in the future a rev may lie.
const maxClockSkew = 5 * time.Minute

// Commit is a repository's signed root.
type Commit struct {
	CID  car.CID
	DID  syntax.DID
	Rev  syntax.TID
	Data car.CID

	unsigned, sig []byte
}

// ParseCommit reads a commit block of did's repository. It leaves the
// signature to CheckSignature, and the result does not alias the block.
func ParseCommit(block car.Block, did syntax.DID, now time.Time) (Commit, error) {
	c := Commit{CID: block.CID}
	if err := c.read(block.Data); err != nil {
		return c, reject.Errorf(reject.Malformed, "commit block: %v", err)
	}
	if c.DID != did {
		return c, reject.Errorf(reject.CommitMismatch, "the signed commit belongs to %.80q", c.DID)
	}
	// Time ignores the top bit, which would put the rev above all that can follow.
	if c.Rev[0] > 'b' {
		return c, reject.Errorf(reject.FutureRev, "rev %s lies beyond every date", c.Rev)
	}
	if at := c.Rev.Time(); at.After(now.Add(maxClockSkew)) {
		return c, reject.Errorf(reject.FutureRev, "rev %s is dated %s", c.Rev, at.Format(time.RFC3339))
	}
	return c, nil
}

// read also collects the signed bytes: in a canonical block, they are the
// block without its sig field.
func (c *Commit) read(block []byte) error {
	var (
		r        = dagcbor.NewReader(block)
		fields   = r.Map()
		unsigned = make(dagcbor.Writer, 0, len(block)).Map(max(fields-1, 0))
		previous []byte
		version  int64
		hasPrev  bool
	)
	for i := 0; i < fields && r.Err() == nil; i++ {
		start := r.Pos()
		key := r.Text()
		if i > 0 && !dagcbor.KeyLess(previous, key) {
			r.Fail(errors.New("keys are out of order"))
		}
		previous = key
		switch string(key) {
		case "sig":
			c.sig = append(c.sig, r.Bytes()...)
			continue
		case "did":
			c.DID = syntax.DID(r.Text())
		case "rev":
			c.Rev = syntax.TID(r.Text())
		case "data":
			c.Data = car.ReadLink(&r)
		case "prev":
			car.ReadLink(&r)
			hasPrev = true
		case "version":
			version = r.Int()
		default:
			r.Skip()
		}
		unsigned = append(unsigned, block[start:r.Pos()]...)
	}
	if err := r.End(); err != nil {
		return err
	}
	if version != 3 || !hasPrev || !c.Data.Defined() || len(c.sig) == 0 {
		return errors.New("needs version 3, data, prev and sig")
	}
	c.unsigned = unsigned
	return firehose.CheckRev(c.Rev)
}

// CheckSignature returns a rejection unless key signed the commit.
func (c *Commit) CheckSignature(key Key) error {
	if len(key) == 0 {
		return reject.Errorf(reject.BadSignature, "the DID document has no usable signing key")
	}
	if !key.Signed(c.unsigned, c.sig) {
		return reject.Errorf(reject.BadSignature, "rev %s is not signed by the key in the DID document", c.Rev)
	}
	return nil
}
