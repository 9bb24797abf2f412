package livenet

import (
	"fmt"
	"net/http"
	"strings"
	"time"

	"github.com/bluesky-social/indigo/atproto/syntax"
	"golang.org/x/time/rate"

	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/simnet"
)

// directoryLag is how long after a change the directory shows it.
const directoryLag = 1500 * time.Millisecond

// account is guarded by the network's lock.
type account struct {
	number int
	// Until shownAt, the directory names the former host, or none.
	home, former *host
	shownAt      time.Time
	deleted      bool

	// known is set once the relay has passed a commit, and waiting counts those that it has yet to.
	known   bool
	waiting int
}

func (a *account) handle() string { return fmt.Sprintf("user%d.sim.test", a.number) }

// find returns a copy of an account.
func (n *Network) find(did syntax.DID) (account, bool) {
	i, ok := n.load.Number(did)
	n.mu.Lock()
	defer n.mu.Unlock()
	if !ok || i >= len(n.accounts) {
		return account{}, false
	}
	return *n.accounts[i], true
}

// directory answers as plc.directory does. Its site has delayed the request by half of the time.
func (n *Network) directory(shape Shape) http.HandlerFunc {
	type refusal struct {
		Message string `json:"message"`
	}
	limiter := rate.NewLimiter(rate.Limit(shape.LookupRate), shape.LookupRate)
	return func(w http.ResponseWriter, r *http.Request) {
		allowed := shape.LookupRate == 0 || limiter.Allow()
		did := strings.TrimPrefix(r.URL.Path, "/")
		a, exists := n.find(syntax.DID(did))
		if time.Now().Before(a.shownAt) {
			a.home = a.former
		}
		if time.Sleep(shape.LookupTime / 2); !allowed {
			n.Refusals.Add(1)
			simnet.Reply(w, http.StatusTooManyRequests, refusal{"Rate Limit Exceeded"})
			return
		}
		switch n.Lookups.Add(1); {
		case a.deleted:
			simnet.Reply(w, http.StatusNotFound, refusal{"DID not available: " + did})
		case !exists || a.home == nil:
			simnet.Reply(w, http.StatusNotFound, refusal{"DID not registered: " + did})
		default:
			doc := n.load.Document(a.number, a.home.Host)
			doc.AlsoKnownAs = []string{"at://" + a.handle()}
			simnet.Reply(w, http.StatusOK, doc)
		}
	}
}
