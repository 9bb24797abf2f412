package e2e_test

import (
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/index"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/fixture"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/simnet"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/testclient"
)

// TestTheAppInTheManual runs the example that opens docs/index.md, with a simulated network in place of the public one.
func TestTheAppInTheManual(t *testing.T) {
	t.Parallel()
	net := network(t)
	host, upstream := net.NewPDS(), net.NewRelay()
	author, early, late := net.NewAccount(host, plain), net.NewAccount(host, plain), net.NewAccount(host, plain)
	post := "at://" + string(author.DID) + "/my.app.post/1"
	author.Commit(simnet.Put("my.app.post/1", "hello"))
	early.Commit(simnet.Refer("my.app.like/1", post, ""))

	page := string(fixture.Read(t, fixture.Path("docs", "index.md")))
	example := regexp.MustCompile("(?s)```caddyfile\n{\n\thydrant {\n(.*?)\n\t}\n}\n\nindex.example.com {\n\thydrant\n}\n```.*?```sh\n(.*?)```").FindStringSubmatch(page)
	require.NotNil(t, example)
	options := regexp.MustCompile(`(?m)(relay|crawler) +\S+$`).ReplaceAllString(example[1], "$1 "+upstream.URL())
	require.NotContains(t, strings.ReplaceAll(options, upstream.URL(), ""), "://", "no public host is left")
	var paths []string
	for _, match := range regexp.MustCompile(`index\.example\.com(/[^"]+)"`).FindAllStringSubmatch(example[2], -1) {
		paths = append(paths, strings.ReplaceAll(match[1], "$POST", post))
	}
	require.Len(t, paths, 4)
	record, count, list, stream := paths[0], paths[1], paths[2], paths[3]

	s := run(t, simulated(net, options))
	s.AwaitIndexed(author, early)
	require.Contains(t, string(testclient.Get[index.Record](s.Client, record).Value), "hello")
	require.Equal(t, int64(1), testclient.Get[api.BacklinksCount](s.Client, count).Total)
	require.Equal(t, []api.LinkingRecord{{DID: string(early.DID), Collection: "my.app.like", RKey: "1"}}, testclient.Get[api.Backlinks](s.Client, list).Records)

	s.AwaitConnected(1)
	feed := s.Listen(stream)
	upstream.Emit(late.Post("not of this app"), late.Commit(simnet.Refer("my.app.like/2", post, "")))
	require.Contains(t, string(feed.Await(1)[0]), `"uri":"`+post+`"`)
	s.AwaitLinked(post, "my.app.like", early, late)
	require.Equal(t, string(late.DID), testclient.Get[api.Backlinks](s.Client, list).Records[0].DID)
}
