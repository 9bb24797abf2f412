package simnet

import (
	"bytes"
	"context"
	"strings"

	"github.com/bluesky-social/indigo/api/atproto"
	"github.com/bluesky-social/indigo/atproto/atcrypto"
	"github.com/bluesky-social/indigo/atproto/repo"
	"github.com/bluesky-social/indigo/atproto/repo/mst"
	"github.com/bluesky-social/indigo/atproto/syntax"
	lexutil "github.com/bluesky-social/indigo/lex/util"
	blocks "github.com/ipfs/go-block-format"
	"github.com/ipfs/go-cid"
	blockstore "github.com/ipfs/go-ipfs-blockstore"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/car"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/dagcbor"
)

// Write creates or updates a record, or deletes it if Record is nil.
type Write struct {
	Path   string
	Record []byte
}

// Put writes a small record with the given text.
func Put(path, text string) Write {
	collection, _, _ := strings.Cut(path, "/")
	return Write{path, dagcbor.Writer{}.Map(2).Text("text").Text(text).Text("$type").Text(collection)}
}

// Delete removes a record.
func Delete(path string) Write { return Write{Path: path} }

func toCID(c car.CID) cid.Cid { return must(cid.Cast(c[:])) }

func newBlock(data []byte) car.Block { return car.Block{CID: car.Sum(data), Data: data} }

// tree is the content of a repository.
type tree struct {
	mst     mst.Tree
	root    *cid.Cid
	records map[string]car.Block
	// stored caches the blocks of one commit.
	stored car.File
}

func newTree() *tree { return &tree{mst: mst.NewEmptyTree(), records: map[string]car.Block{}} }

// step is one change of a tree, with its proof. Any account can sign it.
type step struct {
	ops      []*atproto.SyncSubscribeRepos_RepoOp
	blocks   []car.Block
	data     cid.Cid
	prevData *cid.Cid
}

// blockList collects the blocks that indigo writes.
type blockList struct {
	blockstore.Blockstore
	blocks []car.Block
}

func (l *blockList) Put(_ context.Context, b blocks.Block) error {
	l.blocks = append(l.blocks, car.Block{CID: car.FromBytes(b.Cid().Bytes()), Data: b.RawData()})
	return nil
}

func (t *tree) apply(writes []Write) *step {
	s, list := &step{prevData: t.root, ops: []*atproto.SyncSubscribeRepos_RepoOp{}}, new(blockList)
	for _, w := range writes {
		op := &atproto.SyncSubscribeRepos_RepoOp{Action: "delete", Path: w.Path}
		if w.Record == nil {
			op.Prev = (*lexutil.LexLink)(must(t.mst.Remove([]byte(w.Path))))
			if delete(t.records, w.Path); len(t.records) == 0 {
				t.mst = mst.NewEmptyTree() // indigo's keeps the height that it had
			}
		} else {
			block := newBlock(w.Record)
			value := toCID(block.CID)
			op.Action, op.Cid, op.Prev = "create", (*lexutil.LexLink)(&value), (*lexutil.LexLink)(must(t.mst.Insert([]byte(w.Path), value)))
			if op.Prev != nil {
				op.Action = "update"
			}
			t.records[w.Path], list.blocks = block, append(list.blocks, block)
		}
		s.ops = append(s.ops, op)
	}
	t.root = must(t.mst.WriteDiffBlocks(context.Background(), list))
	s.data, s.blocks = *t.root, list.blocks
	return s
}

func signCommit(did syntax.DID, rev syntax.TID, data cid.Cid, key atcrypto.PrivateKey) car.Block {
	commit := repo.Commit{DID: string(did), Version: 3, Data: data, Rev: string(rev)}
	check(commit.Sign(key))
	var encoded bytes.Buffer
	check(commit.MarshalCBOR(&encoded))
	return newBlock(encoded.Bytes())
}

func (s *step) event(did syntax.DID, rev, since syntax.TID, head car.Block, now string) Event {
	commit := &atproto.SyncSubscribeRepos_Commit{
		Repo: string(did), Rev: string(rev), Time: now, Commit: lexutil.LexLink(toCID(head.CID)), Ops: s.ops, Blobs: []lexutil.LexLink{},
		Blocks: car.Encode(head.CID, append([]car.Block{head}, s.blocks...)...), PrevData: (*lexutil.LexLink)(s.prevData),
	}
	if since != "" {
		commit.Since = new(string(since))
	}
	return Event{Commit: commit}
}

// export returns the whole repository as a CAR, in the order in which a PDS streams it.
func (t *tree) export(head car.Block) []byte {
	all, sent := []car.Block{head}, map[car.CID]bool{}
	var walk func(*mst.Node)
	walk = func(n *mst.Node) {
		all = append(all, nodeBlock(n))
		for _, e := range n.Entries {
			if e.Child != nil {
				walk(e.Child)
			} else if record := t.records[string(e.Key)]; !sent[record.CID] {
				all, sent[record.CID] = append(all, record), true
			}
		}
	}
	walk(t.mst.Root)
	return car.Encode(head.CID, all...)
}

// Records maps each path to its CID.
type Records map[string]string

func (t *tree) list() Records {
	records := Records{}
	for path, block := range t.records {
		records[path] = block.CID.String()
	}
	return records
}
