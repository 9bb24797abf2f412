// Command generate writes the dictionary to the file that it is given. It reads
// nothing: its samples are the shapes of common records, filled with seeded noise.
package main

import (
	"fmt"
	"hash/crc32"
	"log"
	"math/rand/v2"
	"os"
	"regexp"
	"strings"
	"time"

	"github.com/klauspost/compress/zstd"
)

const (
	samples = 4000

	envelope = `{"$type":"message","payload":{"$type":"network.bsky.jetstream.subscribeEvents#%s","seq":<seq>,"did":"<did>","time":"<micros>",%s}}`
	post     = `{"cid":"<cid>","uri":"at://<did>/app.bsky.feed.post/<tid>"}`
	blob     = `{"ref":{"$link":"<blob>"},"size":<n><n>,"$type":"blob","mimeType":"image/jpeg"}`
	created  = `"createdAt":"<millis>"`
)

// shape is an event with <placeholders>, and a guess at how common it is.
type shape struct {
	weight int
	text   string
}

func commit(operation, collection, rest string) string {
	return fmt.Sprintf(envelope, "commit", fmt.Sprintf(`"rev":"<tid>","operation":%q,"collection":"app.bsky.%s","rkey":"<tid>"%s`, operation, collection, rest))
}

// create takes the record's fields before and after $type, in DAG-CBOR's order.
func create(collection, before, after string) string {
	return commit("create", collection, fmt.Sprintf(`,"record":{%s"$type":"app.bsky.%s",%s},"cid":"<cid>"`, before, collection, after))
}

func postWith(fields string) string { return create("feed.post", `"text":"<words>",`, fields+created) }

// The most common come last, where a match is cheapest.
var shapes = []shape{
	{1, fmt.Sprintf(envelope, "identity", `"identity":{"did":"<did>","handle":"<name>.bsky.social","seq":<seq>,"time":"<millis>"}`)},
	{1, fmt.Sprintf(envelope, "account", `"account":{"active":false,"did":"<did>","seq":<seq>,"status":"deactivated","time":"<millis>"}`)},
	{1, fmt.Sprintf(envelope, "account", `"account":{"active":true,"did":"<did>","seq":<seq>,"time":"<millis>"}`)},
	{1, commit("update", "actor.profile", `,"record":{"$type":"app.bsky.actor.profile","avatar":`+blob+`,"banner":`+blob+`,`+created+`,"description":"<words>","displayName":"<name>"},"cid":"<cid>"`)},
	{1, create("graph.listitem", `"list":"at://<did>/app.bsky.graph.list/<tid>",`, `"subject":"<did>",`+created)},
	{1, create("feed.threadgate", `"post":"at://<did>/app.bsky.feed.post/<tid>",`, `"allow":[{"$type":"app.bsky.feed.threadgate#followingRule"}],`+created+`,"hiddenReplies":[]`)},
	{1, create("graph.block", "", `"subject":"<did>",`+created)},
	{1, postWith(`"embed":{"$type":"app.bsky.embed.record","record":` + post + `},"langs":["ja"],`)},
	{1, postWith(`"embed":{"$type":"app.bsky.embed.external","external":{"uri":"https://www.<name>.com/<name>","thumb":` + blob + `,"title":"<words>","description":"<words>"}},`)},
	{1, postWith(`"facets":[{"$type":"app.bsky.richtext.facet","index":{"byteEnd":<n>,"byteStart":<n>},"features":[{"did":"<did>","$type":"app.bsky.richtext.facet#mention"}]},` +
		`{"index":{"byteEnd":<n>,"byteStart":<n>},"features":[{"uri":"https://<name>.org","$type":"app.bsky.richtext.facet#link"}]},` +
		`{"index":{"byteEnd":<n>,"byteStart":<n>},"features":[{"tag":"<name>","$type":"app.bsky.richtext.facet#tag"}]}],`)},
	{2, postWith(`"embed":{"$type":"app.bsky.embed.images","images":[{"alt":"","image":` + blob + `,"aspectRatio":{"width":<n>,"height":<n>}}]},"langs":["en"],`)},
	{5, postWith(`"langs":["en"],"reply":{"root":` + post + `,"parent":` + post + `},`)},
	{3, commit("delete", "graph.follow", "")},
	{8, create("graph.follow", "", `"subject":"<did>",`+created)},
	{10, create("feed.repost", "", `"subject":`+post+`,`+created)},
	{10, create("feed.like", `"via":{"cid":"<cid>","uri":"at://<did>/app.bsky.feed.repost/<tid>"},`, `"subject":`+post+`,`+created)},
	{50, create("feed.like", "", `"subject":`+post+`,`+created)},
}

var (
	rng         = rand.New(rand.NewPCG(1, 1))
	placeholder = regexp.MustCompile(`<[a-z]+>`)
	words       = strings.Fields("the of and to in is that it for you was with on as have but be they this not are at from about just like what people time")
)

func noise(n int) string {
	const base32 = "abcdefghijklmnopqrstuvwxyz234567"
	b := make([]byte, n)
	for i := range b {
		b[i] = base32[rng.IntN(len(base32))]
	}
	return string(b)
}

func value(name string) string {
	at := time.UnixMicro(1_800_000_000_000_000 + rng.Int64N(1e14)).UTC()
	switch name {
	case "<seq>":
		return fmt.Sprint(1e14 + rng.Int64N(1e14))
	case "<n>":
		return fmt.Sprint(1 + rng.IntN(999))
	case "<did>":
		return "did:plc:" + noise(24)
	case "<tid>":
		return "3m" + noise(11)
	case "<cid>":
		return "bafyrei" + noise(52)
	case "<blob>":
		return "bafkrei" + noise(52)
	case "<micros>":
		return at.Format("2006-01-02T15:04:05.000000Z")
	case "<millis>":
		return at.Format("2006-01-02T15:04:05.000Z")
	case "<words>":
		text := make([]string, 3+rng.IntN(20))
		for i := range text {
			text[i] = words[rng.IntN(len(words))]
		}
		return strings.Join(text, " ")
	}
	return noise(8)
}

func (s shape) sample() []byte { return []byte(placeholder.ReplaceAllStringFunc(s.text, value)) }

func main() {
	if len(os.Args) != 2 {
		log.Fatal("usage: generate FILE")
	}
	options := zstd.BuildDictOptions{Offsets: [3]int{1, 4, 8}, Level: zstd.SpeedFastest, CompatV155: true}
	for _, s := range shapes {
		options.History = append(options.History, s.sample()...)
	}
	for len(options.Contents) < samples {
		for _, s := range shapes {
			for range s.weight {
				options.Contents = append(options.Contents, s.sample())
			}
		}
	}
	build := func(id uint32) []byte {
		options.ID = id
		data, err := zstd.BuildDict(options)
		if err != nil {
			log.Fatal(err)
		}
		return data
	}
	// Clients cache by id, so it follows from the content. zstd reserves the lowest ids and the upper half.
	data := build(1<<30 | crc32.ChecksumIEEE(build(1))>>2)
	if err := os.WriteFile(os.Args[1], data, 0o600); err != nil {
		log.Fatal(err)
	}
}
