package simnet

import (
	"crypto/sha256"
	"encoding/binary"
	"math/rand/v2"
	"strings"
	"time"

	"github.com/bluesky-social/indigo/atproto/syntax"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/car"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/dagcbor"
)

// mixSubjects is how many accounts the records point to, each as often as any other.
const mixSubjects = 2_000_000

// mix makes records as the live network has them: 66% likes, 13% follows,
// 11% reposts and 10% posts, of about 210 bytes on average.
type mix struct {
	rng   *rand.Rand
	words *rand.Zipf
	// If hit is set, one record in hitEvery is a like of it.
	hit            string
	hitEvery, made int
}

func newMix(seed uint64) *mix {
	rng := rand.New(rand.NewPCG(seed, 1))
	return &mix{rng: rng, words: rand.NewZipf(rng, 1.1, 2, 50_000)}
}

func digestOf(n uint64) [sha256.Size]byte { return sha256.Sum256(binary.AppendUvarint(nil, n)) }

// write returns a new record that was made at about the given time.
func (m *mix) write(at time.Time) Write {
	created := at.Add(-time.Duration(m.rng.IntN(900)) * time.Millisecond).UTC().Format("2006-01-02T15:04:05.000Z")
	var (
		collection string
		w          dagcbor.Writer
	)
	m.made++
	switch n := m.rng.IntN(100); {
	case m.hit != "" && m.made%m.hitEvery == 0:
		collection = Like
		w = strongRef(w.Map(3).Text("$type").Text(collection).Text("subject"), m.hit)
	case n < 77:
		if collection = Like; n >= 66 {
			collection = "app.bsky.feed.repost"
		}
		w = m.reference(w.Map(3).Text("$type").Text(collection).Text("subject"), at)
	case n < 90:
		collection = "app.bsky.graph.follow"
		w = w.Map(3).Text("$type").Text(collection).Text("subject").Text(m.subject())
	default:
		collection = Posts
		replies := m.rng.IntN(100) < 40
		if w = w.Map(4); replies {
			w = w[:0].Map(5)
		}
		w = w.Text("text").Text(m.text()).Text("$type").Text(collection).Text("langs").Array(1).Text("en")
		if replies {
			w = m.reference(m.reference(w.Text("reply").Map(2).Text("root"), at).Text("parent"), at)
		}
	}
	return Write{collection + "/" + m.tid(at), w.Text("createdAt").Text(created)}
}

func (m *mix) tid(at time.Time) string { return string(syntax.NewTIDFromTime(at, m.rng.UintN(32))) }

func (m *mix) subject() string {
	digest := digestOf(m.rng.Uint64N(mixSubjects))
	return "did:plc:" + syntax.Base32Sort().EncodeToString(digest[:15])
}

// reference appends a strong reference to a post of the day before at.
func (m *mix) reference(w dagcbor.Writer, at time.Time) dagcbor.Writer {
	uri := "at://" + m.subject() + "/" + Posts + "/" + m.tid(at.Add(-time.Duration(m.rng.Int64N(int64(24*time.Hour)))))
	return strongRef(w, uri)
}

func strongRef(w dagcbor.Writer, uri string) dagcbor.Writer {
	return w.Map(2).Text("cid").Text(car.Sum([]byte(uri)).String()).Text("uri").Text(uri)
}

// text has the word frequencies of a language, and about 100 letters.
func (m *mix) text() string {
	const letters = "eeeettaaooiinnsshrrdlcumwfgypbvk"
	var text strings.Builder
	for range 1 + m.rng.IntN(32) {
		digest := digestOf(m.words.Uint64())
		for _, b := range digest[1 : 3+digest[0]%7] {
			text.WriteByte(letters[int(b)%len(letters)])
		}
		text.WriteByte(' ')
	}
	return text.String()
}

// Like is a collection of the mix, and LikeSource where its records have their link.
const (
	Like       = "app.bsky.feed.like"
	LikeSource = Like + ":subject.uri"
)

// NewFans is NewCrowd, but one record in every so many is a like of the same post.
func (n *Network) NewFans(hosts, accounts int, post string, every int) *Crowd {
	m := newMix(1)
	m.hit, m.hitEvery = post, every
	return n.newCrowd(hosts, accounts, m)
}

// Refer writes a record whose subject is a strong reference, as that of a like is. The text tells it from others.
func Refer(path, uri, text string) Write {
	collection, _, _ := strings.Cut(path, "/")
	return Write{path, strongRef(dagcbor.Writer{}.Map(3).Text("text").Text(text).Text("$type").Text(collection).Text("subject"), uri)}
}
