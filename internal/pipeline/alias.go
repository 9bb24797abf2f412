package pipeline

import (
	"hash/maphash"
	"sync"
	"sync/atomic"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/car"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/endpoint"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/firehose"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/account"
)

// One PDS may answer under several names, of which its accounts' documents name
// one. The others are known by sending the same commit under the same seq.

// recentCommits is how many of a host's commits are kept to compare with, at most.
const recentCommits = 256

type aliasEvidence struct {
	mu sync.Mutex
	// recent holds a digest of each of the host's last commits with its seq, placed by seq.
	recent *[recentCommits]uint64
	of     atomic.Pointer[Origin]
}

var commitSeed = maphash.MakeSeed()

func numberedCommit(f *firehose.Frame) uint64 {
	return maphash.Comparable(commitSeed, struct {
		seq    int64
		commit car.CID
	}{f.Seq, f.Commit})
}

func (e *aliasEvidence) sent(f *firehose.Frame) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.recent == nil {
		e.recent = new([recentCommits]uint64)
	}
	e.recent[uint64(f.Seq)%recentCommits] = numberedCommit(f)
}

func (e *aliasEvidence) hasSent(f *firehose.Frame) bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.recent != nil && e.recent[uint64(f.Seq)%recentCommits] == numberedCommit(f)
}

// noteRepeat weighs a direct PDS's copy of a commit that has passed, of an account on host.
// Only a host without accounts can be an alias, so copying another's stream harms nobody else.
func (p *Pipeline) noteRepeat(o *Origin, f *firehose.Frame, host endpoint.ID) {
	if o.host == 0 || o.host == host {
		return
	}
	home := p.roster.pds(host)
	if home != nil && home.alias.hasSent(f) && p.journal.Accounts.Counts(o.host) == (account.Counts{}) {
		o.alias.of.Store(home)
	}
}

// noteHome is told which host is named by the document of an account that o has sent an event of.
func (p *Pipeline) noteHome(o *Origin, named string) {
	if o.pds == "" || o.pds == named {
		return
	}
	if home := p.roster.pds(endpoint.IDOf(named)); home != nil && home.AliasOf() == o {
		home.alias.of.Store(nil)
	}
}

// AliasOf returns the source whose stream this one repeats, or nil. That ends when the
// other goes offline, or sends an event of an account whose document names this one.
func (o *Origin) AliasOf() *Origin {
	if home := o.alias.of.Load(); home != nil && home.Offline.Load() {
		o.alias.of.Store(nil)
	}
	return o.alias.of.Load()
}

// Host returns the name of a direct PDS.
func (o *Origin) Host() string { return o.pds }
