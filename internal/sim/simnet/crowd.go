package simnet

import (
	"math"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/bluesky-social/indigo/atproto/atcrypto"
	"github.com/bluesky-social/indigo/atproto/syntax"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/car"
)

const (
	// CrowdShapes is how many different repositories a crowd has. Any run of that
	// many accounts has them all, and so has CrowdMean records an account.
	CrowdShapes = 300
	// CrowdMean is how many records an account has on average.
	CrowdMean = 1000
)

// Crowd is many accounts with records of the live network's mix, for an index to
// fetch and follow. Building a tree costs more than indexing it, so accounts
// share the content of their repositories, each under its own signature. Its
// exports stay as they were at the start. It is not safe for concurrent commits.
type Crowd struct {
	Hosts []*Host
	DIDs  []syntax.DID
	// RecordBytes is the mean size of a record.
	RecordBytes int

	net     *Network
	mix     *mix
	shapes  []*shape
	members []member
	numbers map[string]int
}

// shape is a repository, and the commits that follow.
type shape struct {
	tree   *tree
	first  *step
	paths  []string
	blocks []byte
	script []*step
}

type member struct {
	key     atcrypto.PrivateKey
	head    car.Block
	rev     syntax.TID
	commits int
}

// NewCrowd starts hosts, and registers accounts on them.
func (n *Network) NewCrowd(hosts, accounts int) *Crowd { return n.newCrowd(hosts, accounts, newMix(1)) }

func (n *Network) newCrowd(hosts, accounts int, records *mix) *Crowd {
	c := &Crowd{net: n, mix: records, numbers: map[string]int{}}
	for range hosts {
		c.Hosts = append(c.Hosts, n.NewPDS())
	}
	for _, size := range crowdSizes() {
		c.shapes = append(c.shapes, c.newShape(size))
	}
	c.RecordBytes /= CrowdShapes * CrowdMean
	for i := range accounts {
		did, m := syntax.DID("did:plc:"+syntax.Base32Sort().EncodeToString(n.random(15))), member{key: n.NewKey(Style{}), rev: n.clock.Next()}
		m.head = signCommit(did, m.rev, c.shape(i).first.data, m.key)
		c.DIDs, c.members, c.numbers[string(did)] = append(c.DIDs, did), append(c.members, m), i
		n.SetDocument(did, document(did, must(m.key.PublicKey()), Style{}, c.Home(i)))
	}
	for _, h := range c.Hosts {
		h.Intercept(c.export)
	}
	return c
}

// crowdSizes is log-normal: the median is a third of the mean, and the largest 25 times it.
func crowdSizes() []int {
	var weights [CrowdShapes]float64
	total := 0.0
	for i := range weights {
		weights[i] = math.Exp(1.5 * math.Sqrt2 * math.Erfinv((2*float64(i)+1)/CrowdShapes-1))
		total += weights[i]
	}
	sizes, left := make([]int, CrowdShapes), CrowdShapes*CrowdMean
	for i, weight := range weights {
		sizes[i] = int(weight / total * CrowdShapes * CrowdMean)
		left -= sizes[i]
	}
	sizes[CrowdShapes/2] += left
	return sizes
}

func (c *Crowd) newShape(records int) *shape {
	const history = 2 * 365 * 24 * time.Hour
	s, writes := &shape{tree: newTree()}, make([]Write, records)
	for i := range writes {
		writes[i] = c.mix.write(time.Now().Add(-time.Duration(c.mix.rng.Int64N(int64(history)))))
		s.paths, c.RecordBytes = append(s.paths, writes[i].Path), c.RecordBytes+len(writes[i].Record)
	}
	s.first = &step{data: s.tree.apply(writes).data}
	head := newBlock(nil)
	s.blocks = s.tree.export(head)[len(car.Encode(head.CID, head)):]
	return s
}

func (c *Crowd) shape(i int) *shape { return c.shapes[i%CrowdShapes] }

// Home returns the host of account i.
func (c *Crowd) Home(i int) *Host { return c.Hosts[i%len(c.Hosts)] }

// Paths returns the paths of the records that account i starts with.
func (c *Crowd) Paths(i int) []string { return c.shape(i).paths }

func (c *Crowd) export(w http.ResponseWriter, r *http.Request) bool {
	i, ours := c.numbers[r.URL.Query().Get("did")]
	if !ours || !strings.HasSuffix(r.URL.Path, "getRepo") {
		return false
	}
	head := c.members[i].head
	start, rest := car.Encode(head.CID, head), c.shape(i).blocks
	w.Header().Set("Content-Type", "application/vnd.ipld.car")
	w.Header().Set("Content-Length", strconv.Itoa(len(start)+len(rest)))
	_, _ = w.Write(start)
	_, _ = w.Write(rest)
	return true
}

// Commit returns account i's next commit. One in 25 deletes a record, from the
// end of its Paths but never the first, and the others create one.
func (c *Crowd) Commit(i int) Event {
	s, m := c.shape(i), &c.members[i]
	if len(s.script) == m.commits {
		write := c.mix.write(time.Now())
		if last := len(s.paths) - 1; c.mix.rng.IntN(25) == 0 && last > 0 {
			write, s.paths = Delete(s.paths[last]), s.paths[:last]
		}
		s.script = append(s.script, s.tree.apply([]Write{write}))
	}
	next, since := s.script[m.commits], m.rev
	m.commits, m.rev = m.commits+1, c.net.clock.Next()
	return next.event(c.DIDs[i], m.rev, since, signCommit(c.DIDs[i], m.rev, next.data, m.key), c.net.now())
}
