package simnet

import (
	"encoding/binary"
	"fmt"
	"net/http"
	"strings"
	"sync"

	"github.com/bluesky-social/indigo/api/atproto"
	"github.com/bluesky-social/indigo/atproto/atcrypto"
	"github.com/bluesky-social/indigo/atproto/identity"
	"github.com/bluesky-social/indigo/atproto/syntax"
	"github.com/mr-tron/base58"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/car"
)

// Posts is the collection that Post writes to.
const Posts = "app.bsky.feed.post"

// Account is a repository with an identity. Its methods that return an event
// change the account but emit nothing: pass the event to Publish or to Host.Emit.
type Account struct {
	DID syntax.DID
	net *Network

	mu     sync.Mutex
	style  Style
	handle string
	key    atcrypto.PrivateKey
	home   *Host
	status string
	tree   *tree
	rev    syntax.TID
	head   car.Block
	// exported caches the CAR of head.
	exported []byte
}

// Style chooses among the forms of identity. The zero value is did:plc with a k256 Multikey.
// NoHandle keeps programs that verify handles from asking DNS.
type Style struct{ P256, LegacyKey, Web, NoHandle bool }

// NewAccount registers an account on a host, with no commit yet.
func (n *Network) NewAccount(home *Host, style Style) *Account {
	a := &Account{net: n, style: style, home: home, tree: newTree(), key: n.NewKey(style)}
	a.DID = syntax.DID("did:plc:" + syntax.Base32Sort().EncodeToString(n.random(15)))
	if style.Web {
		server := n.serve(func(w http.ResponseWriter, _ *http.Request) { n.serveDocument(w, a.DID) })
		a.DID = syntax.DID("did:web:" + strings.Replace(server.Name(), ":", "%3A", 1))
	}
	n.mu.Lock()
	a.handle = fmt.Sprintf("user%d.sim.test", len(n.accounts))
	n.accounts, n.byDID[a.DID] = append(n.accounts, a), a
	n.mu.Unlock()
	a.register()
	return a
}

// Join makes an account and publishes what a PDS emits for a new one.
func (h *Host) Join(style Style) (*Account, []Event) {
	a := h.net.NewAccount(h, style)
	events := []Event{a.Identity(), a.SetStatus(""), a.Commit(), a.Sync()}
	a.Publish(events...)
	return a, events
}

func (n *Network) random(size int) (b []byte) {
	n.mu.Lock()
	defer n.mu.Unlock()
	for len(b) < size {
		b = binary.BigEndian.AppendUint64(b, n.rng.Uint64())
	}
	return b[:size]
}

// NewKey returns a key that belongs to nobody yet.
func (n *Network) NewKey(style Style) atcrypto.PrivateKey {
	secret := n.random(32)
	secret[0] &= 0x7f // below either curve's order
	if style.P256 {
		return must(atcrypto.ParsePrivateBytesP256(secret))
	}
	return must(atcrypto.ParsePrivateBytesK256(secret))
}

func document(did syntax.DID, key atcrypto.PublicKey, style Style, home *Host) *identity.DIDDocument {
	method := identity.DocVerificationMethod{ID: string(did) + "#atproto", Type: "Multikey", Controller: string(did), PublicKeyMultibase: key.Multibase()}
	if style.LegacyKey {
		method.ID, method.Type, method.PublicKeyMultibase = "#atproto", "EcdsaSecp256k1VerificationKey2019", "z"+base58.Encode(key.UncompressedBytes())
		if style.P256 {
			method.Type = "EcdsaSecp256r1VerificationKey2019"
		}
	}
	return &identity.DIDDocument{
		DID: did, VerificationMethod: []identity.DocVerificationMethod{method},
		Service: []identity.DocService{{ID: "#atproto_pds", Type: "AtprotoPersonalDataServer", ServiceEndpoint: home.URL()}},
	}
}

// register publishes the DID document. The caller holds mu, or is the only user.
func (a *Account) register() {
	doc := document(a.DID, must(a.key.PublicKey()), a.style, a.home)
	if !a.style.NoHandle {
		doc.AlsoKnownAs = []string{"at://" + a.handle}
	}
	a.net.SetDocument(a.DID, doc)
}

func (a *Account) change(edit func()) {
	a.mu.Lock()
	defer a.mu.Unlock()
	edit()
	a.register()
}

// RotateKey puts a new key in the DID document, and returns the old one.
func (a *Account) RotateKey() (old atcrypto.PrivateKey) {
	next := a.net.NewKey(a.style)
	a.change(func() { old, a.key = a.key, next })
	return old
}

// Move points the DID document at another host.
func (a *Account) Move(to *Host) { a.change(func() { a.home = to }) }

// Rename puts a new handle in the DID document.
func (a *Account) Rename(handle string) { a.change(func() { a.handle = handle }) }

// Home returns the account's host.
func (a *Account) Home() *Host {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.home
}

// Key returns the signing key.
func (a *Account) Key() atcrypto.PrivateKey {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.key
}

// Status returns "" for an active account.
func (a *Account) Status() string {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.status
}

// Records returns the repository's content.
func (a *Account) Records() Records {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.tree.list()
}

// CAR returns the whole repository.
func (a *Account) CAR() []byte {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.exported == nil {
		a.exported = a.tree.export(a.head)
	}
	return a.exported
}

// Publish emits events on the account's host.
func (a *Account) Publish(events ...Event) { a.Home().Emit(events...) }

// Commit applies writes and signs the result.
func (a *Account) Commit(writes ...Write) Event {
	a.mu.Lock()
	defer a.mu.Unlock()
	s, since := a.tree.apply(writes), a.rev
	a.rev = a.net.clock.Next()
	a.head, a.exported = signCommit(a.DID, a.rev, s.data, a.key), nil
	return s.event(a.DID, a.rev, since, a.head, a.net.now())
}

// Post commits one new post.
func (a *Account) Post(text string) Event {
	return a.Commit(Put(Posts+"/"+string(a.net.clock.Next()), text))
}

// Forge returns a commit that adds a post, with the given key and rev, and
// leaves the account as it is. An empty rev means now.
func (a *Account) Forge(key atcrypto.PrivateKey, rev syntax.TID) Event {
	a.mu.Lock()
	defer a.mu.Unlock()
	if rev == "" {
		rev = a.net.clock.Next()
	}
	scratch := &tree{mst: a.tree.mst.Copy(), root: a.tree.root, records: map[string]car.Block{}}
	s := scratch.apply([]Write{Put(Posts+"/"+string(rev), "forged")})
	return s.event(a.DID, rev, a.rev, signCommit(a.DID, rev, s.data, key), a.net.now())
}

// Sync announces the current commit.
func (a *Account) Sync() Event {
	a.mu.Lock()
	defer a.mu.Unlock()
	return Event{Sync: &atproto.SyncSubscribeRepos_Sync{Did: string(a.DID), Rev: string(a.rev), Time: a.net.now(), Blocks: car.Encode(a.head.CID, a.head)}}
}

// Identity announces the current handle.
func (a *Account) Identity() Event {
	a.mu.Lock()
	defer a.mu.Unlock()
	return Event{Identity: &atproto.SyncSubscribeRepos_Identity{Did: string(a.DID), Handle: new(a.handle), Time: a.net.now()}}
}

// SetStatus makes the account inactive, or active if status is "".
func (a *Account) SetStatus(status string) Event {
	a.mu.Lock()
	a.status = status
	a.mu.Unlock()
	return a.Claim(status)
}

// Claim is SetStatus without the change: what a former or lying host would say.
func (a *Account) Claim(status string) Event {
	event := &atproto.SyncSubscribeRepos_Account{Did: string(a.DID), Active: status == "", Time: a.net.now()}
	if status != "" {
		event.Status = &status
	}
	return Event{Account: event}
}
