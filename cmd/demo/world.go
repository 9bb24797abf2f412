package main

import (
	"context"
	"fmt"
	"math"
	"math/rand/v2"
	"net/http"
	"time"

	"github.com/bluesky-social/indigo/atproto/syntax"

	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/simnet"
	"github.com/caddy-hydrant/caddy-hydrant/internal/task"
)

// These are the collections of the app that the demo indexes.
const (
	reviews = "com.example.review"
	likes   = "com.example.like"
)

var opinions = []string{"Lovely morning.", "Has anyone tried the new bakery?", "Shipping on a Friday.", "The train is late again.", "Five stars."}

// world is the simulated network.
type world struct {
	*simnet.Network
	directory, crowded *simnet.Host
	accounts           []*simnet.Account
	// These are the examples that the demo points to.
	reviewer, forger, refused *simnet.Account
}

func newWorld() *world {
	w := &world{Network: simnet.New(1)}
	w.directory = w.NewRelay()
	populate := func(h *simnet.Host, n int) {
		for i := range n {
			a := w.NewAccount(h, simnet.Style{P256: i%7 == 0})
			if i%3 == 0 { // from before the relay was there, for the crawler to find
				a.Commit(simnet.Put(reviews+"/first", opinions[i%len(opinions)]))
			}
			if w.accounts = append(w.accounts, a); i%6 == 0 {
				a.Commit(simnet.Refer(likes+"/first", w.favourite(), ""))
			}
		}
	}
	for _, n := range []int{85, 60, 42, 25, 12, 3} {
		populate(w.NewPDS(), n)
	}
	w.reviewer, w.crowded = w.accounts[0], w.NewPDS()
	populate(w.crowded, 10)
	for _, a := range w.accounts[len(w.accounts)-10:] {
		a.Publish(a.SetStatus(""))
	}
	w.refused = w.NewAccount(w.crowded, simnet.Style{})
	w.forger, _ = w.NewPDS().Join(simnet.Style{})
	w.NewPDS().Refuse("", http.StatusBadGateway)
	return w
}

// favourite is the review that gets the likes.
func (w *world) favourite() string {
	return fmt.Sprint("at://", w.accounts[0].DID, "/", reviews, "/first")
}

// likesPath asks who likes it.
func (w *world) likesPath() string {
	return "/xrpc/blue.microcosm.links.getBacklinks?subject=" + w.favourite() + "&source=" + likes + ":subject.uri"
}

func (w *world) options() []string {
	return []string{
		"plc " + w.PLC.URL(), "allow_private_hosts", "seed " + w.directory.URL(), "relay " + w.directory.URL(), "max_log_size 256MiB",
		"pds " + w.crowded.URL(), "rate_tier small 50/0/0/0/10", "tier_rule " + w.crowded.Name() + " small",
		"index {", "signals " + reviews, "collections " + reviews + " " + likes, "crawler " + w.directory.URL(), "backlinks", "}",
	}
}

// live keeps the accounts writing, at a rate that rises and falls.
func (w *world) live(ctx context.Context) {
	stolen := w.NewKey(simnet.Style{})
	for began := time.Now(); ; {
		elapsed := time.Since(began).Seconds()
		if !task.Sleep(ctx, time.Duration(float64(time.Second)/(70+25*math.Sin(elapsed/4)))) {
			return
		}
		a, text := w.accounts[rand.N(len(w.accounts))], opinions[rand.N(len(opinions))]
		switch n := rand.N(100); {
		case n < 3:
			w.forger.Publish(w.forger.Forge(stolen, ""))
		case n < 5 && elapsed > 1: // by then the host's other accounts have their places
			w.refused.Publish(w.refused.Post(text))
		case n < 8:
			a.Publish(a.Commit(simnet.Put(fmt.Sprint(reviews, "/", rand.Uint32()), text)))
		case n < 14:
			a.Publish(a.Commit(simnet.Refer(fmt.Sprint(likes, "/", syntax.NewTIDNow(0)), w.favourite(), "")))
		default:
			post := a.Post(text)
			if a.Publish(post); a.Home() != w.crowded {
				time.AfterFunc(time.Second, func() { w.directory.Emit(post) }) // another relay carries it too
			}
		}
	}
}
