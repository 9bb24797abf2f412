package simnet

import (
	"encoding/binary"
	"net/http"
	"net/url"

	"github.com/bluesky-social/indigo/atproto/repo/mst"
	"github.com/ipfs/go-cid"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/car"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/dagcbor"
)

const carType = "application/vnd.ipld.car"

// Blocks returns the blocks of the current commit that a getBlocks query names, and whether that is all of them.
func (a *Account) Blocks(query url.Values) (blocks []car.Block, all bool) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.tree.stored.Root != a.head.CID {
		a.tree.stored = car.File{}
		check(a.tree.stored.Parse(a.tree.export(a.head)))
	}
	for _, text := range query["cids"] {
		id, _ := cid.Decode(text) // one that cannot be read is not found
		c := car.FromBytes(id.Bytes())
		if data, ok := a.tree.stored.Get(c); ok {
			blocks = append(blocks, car.Block{CID: c, Data: data})
		}
	}
	return blocks, len(blocks) == len(query["cids"])
}

// Proof returns what getRecord does: the commit, the nodes on the way to a path, and its record if there is one.
func (a *Account) Proof(path string) []byte {
	a.mu.Lock()
	defer a.mu.Unlock()
	blocks := []car.Block{a.head}
	for n := a.tree.mst.Root; n != nil; n = childToward(n, path) {
		blocks = append(blocks, nodeBlock(n))
	}
	if record, ok := a.tree.records[path]; ok {
		blocks = append(blocks, record)
	}
	return car.Encode(a.head.CID, blocks...)
}

func nodeBlock(n *mst.Node) car.Block {
	data := n.NodeData()
	encoded, _, err := data.Bytes()
	check(err)
	return newBlock(encoded)
}

// childToward returns the subtree that would hold a path, if n itself does not.
func childToward(n *mst.Node, path string) (child *mst.Node) {
	for _, e := range n.Entries {
		switch {
		case e.Child != nil:
			child = e.Child
		case string(e.Key) > path:
			return child
		case string(e.Key) == path:
			return nil
		default:
			child = nil
		}
	}
	return child
}

// SendBlocks answers as getBlocks does, with a CAR that has no root.
func SendBlocks(w http.ResponseWriter, blocks []car.Block) {
	header := dagcbor.Writer{}.Map(2).Text("roots").Array(0).Text("version").Int(1)
	sections := car.Encode(car.Sum(nil), blocks...)[len(car.Encode(car.Sum(nil))):]
	sendCAR(w, append(append(binary.AppendUvarint(nil, uint64(len(header))), header...), sections...))
}

func sendCAR(w http.ResponseWriter, data []byte) {
	w.Header().Set("Content-Type", carType)
	_, _ = w.Write(data)
}

// serveBlocks keeps no block that a commit has replaced, like the reference PDS.
func (a *Account) serveBlocks(w http.ResponseWriter, query url.Values) {
	if blocks, all := a.Blocks(query); all {
		SendBlocks(w, blocks)
	} else {
		Reply(w, http.StatusBadRequest, api.Invalid("Could not find cids"))
	}
}

func (a *Account) serveLatestCommit(w http.ResponseWriter) {
	a.mu.Lock()
	head, rev := a.head.CID, a.rev
	a.mu.Unlock()
	Reply(w, http.StatusOK, struct {
		CID string `json:"cid"`
		Rev string `json:"rev"`
	}{head.String(), string(rev)})
}
