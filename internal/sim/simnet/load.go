package simnet

import (
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"strings"
	"sync"
	"time"

	"github.com/bluesky-social/indigo/atproto/atcrypto"
	"github.com/bluesky-social/indigo/atproto/identity"
	"github.com/bluesky-social/indigo/atproto/syntax"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/dagcbor"
)

const (
	// loadRecords makes the proofs deep enough for frames of about 4.5 KB.
	loadRecords = 6000
	// Accounts start at different steps of one script, and share this many keys.
	loadOffsets = 1000
	loadKeys    = 1 << 16

	// LoadCollections is how many collections the commits are spread over.
	LoadCollections = 20
)

// Load makes commits for any number of accounts. All of them follow one script
// of changes to a large repository, so that only the signature is made per
// commit, while a verifier has all the usual work.
type Load struct {
	Hosts []*Host
	net   *Network

	mu     sync.Mutex
	tree   *tree
	script []*step
	keys   map[int]atcrypto.PrivateKey
	states map[int]loadState
}

type loadState struct {
	commits int
	rev     syntax.TID
}

// NewLoad starts hosts, and has the PLC directory answer for the load's accounts.
func (n *Network) NewLoad(hosts int) *Load {
	l := &Load{net: n, tree: newTree(), keys: map[int]atcrypto.PrivateKey{}, states: map[int]loadState{}}
	for range hosts {
		l.Hosts = append(l.Hosts, n.NewPDS())
	}
	writes := make([]Write, loadRecords)
	for i := range writes {
		writes[i] = LoadWrite(i)
	}
	l.tree.apply(writes)
	n.mu.Lock()
	defer n.mu.Unlock()
	n.load = l
	return l
}

// LoadCollection names one of the load's collections.
func LoadCollection(i int) string { return fmt.Sprintf("app.sim.feed.kind%d", i%LoadCollections) }

// LoadWrite returns the ith record of a typical repository: about 250 bytes, under a TID.
func LoadWrite(i int) Write {
	at := time.Date(2025, 1, 1, 0, 0, 0, 0, time.UTC).Add(time.Duration(i) * 61_234_567 * time.Microsecond)
	digest := sha256.Sum256(binary.AppendUvarint(nil, uint64(i)))
	collection := LoadCollection(i)
	return Write{collection + "/" + string(syntax.NewTIDFromTime(at, 0)), dagcbor.Writer{}.Map(4).
		Text("text").Text(fmt.Sprintf("Post %d of a simulated account, about as long as an ordinary one, with some noise at its end: %x", i, digest)).
		Text("$type").Text(collection).Text("langs").Array(1).Text("en").Text("createdAt").Text(at.Format(syntax.AtprotoDatetimeLayout))}
}

// DID returns the DID of account i: a hash of i, so that accounts spread as real ones do, then i.
func (l *Load) DID(i int) syntax.DID {
	number := binary.BigEndian.AppendUint32(nil, uint32(i))
	digest := sha256.Sum256(number)
	return syntax.DID("did:plc:" + syntax.Base32Sort().EncodeToString(append(digest[:11], number...)))
}

// Home returns the host of account i.
func (l *Load) Home(i int) *Host { return l.Hosts[i%len(l.Hosts)] }

// Key returns the signing key of account i.
func (l *Load) Key(i int) atcrypto.PrivateKey {
	l.mu.Lock()
	defer l.mu.Unlock()
	if i %= loadKeys; l.keys[i] == nil {
		secret := sha256.Sum256(binary.AppendUvarint([]byte("key"), uint64(i)))
		l.keys[i] = must(atcrypto.ParsePrivateBytesK256(secret[:]))
	}
	return l.keys[i]
}

// Number is the inverse of DID.
func (l *Load) Number(did syntax.DID) (i int, ok bool) {
	raw, err := syntax.Base32Sort().DecodeString(strings.TrimPrefix(string(did), "did:plc:"))
	if err != nil || len(raw) != 15 {
		return 0, false
	}
	i = int(binary.BigEndian.Uint32(raw[11:]))
	return i, l.DID(i) == did
}

// Document puts account i on a host. It has no handle, so that nothing which reads it asks DNS.
func (l *Load) Document(i int, home *Host) *identity.DIDDocument {
	return document(l.DID(i), must(l.Key(i).PublicKey()), Style{}, home)
}

func (l *Load) document(did syntax.DID) *identity.DIDDocument {
	if i, ok := l.Number(did); ok && len(l.Hosts) > 0 {
		return l.Document(i, l.Home(i))
	}
	return nil
}

// Commit returns account i's next commit, which creates one record.
func (l *Load) Commit(i int) Event { return l.Sign(i, l.net.clock.Next())() }

// Sign makes account i's next commit, and returns what builds its event. That
// holds only the signed block, and shares the rest.
func (l *Load) Sign(i int, rev syntax.TID) (build func() Event) {
	l.mu.Lock()
	state := l.states[i]
	s := l.nextStep(i)
	l.states[i] = loadState{state.commits + 1, rev}
	l.mu.Unlock()

	did := l.DID(i)
	head, now := signCommit(did, rev, s.data, l.Key(i)), l.net.now()
	return func() Event { return s.event(did, rev, state.rev, head, now) }
}

// Forge returns what could be account i's next commit, but for the key that signed it.
func (l *Load) Forge(i int) Event {
	l.mu.Lock()
	s, since := l.nextStep(i), l.states[i].rev
	l.mu.Unlock()
	did, rev := l.DID(i), l.net.clock.Next()
	return s.event(did, rev, since, signCommit(did, rev, s.data, l.Key(i+1)), l.net.now())
}

// nextStep needs mu.
func (l *Load) nextStep(i int) *step {
	at := i%loadOffsets + l.states[i].commits
	for len(l.script) <= at {
		l.script = append(l.script, l.tree.apply([]Write{LoadWrite(loadRecords + len(l.script))}))
	}
	return l.script[at]
}
