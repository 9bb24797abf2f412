package query

import (
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/shard"
)

const (
	// askTimeout is how long another node has to answer, and answerTimeout how long it tries.
	askTimeout    = 3 * time.Second
	answerTimeout = askTimeout - time.Second/2
)

// coveredBy reports whether nodes with these shards can answer in full.
func (q *Question) coveredBy(shards []shard.Shard) bool {
	if q.DID == "" {
		return len(shard.Missing(shards)) == 0
	}
	return slices.ContainsFunc(shards, func(s shard.Shard) bool { return s.Has(q.DID) })
}

// Ask puts a question once to each node that has some of its accounts, twins too.
// It returns their answers, this node's first, or a 503 if they leave a shard out.
func (p *Peers) Ask(ctx context.Context, q Question) ([]Answer, error) {
	p.mu.Lock()
	settled := p.settled
	p.mu.Unlock()
	if time.Now().Before(settled) {
		early, cancel := context.WithDeadline(ctx, settled)
		_ = p.changed.Until(early, func() bool { return q.coveredBy(shardsHeld(p.live())) }) // the refusal follows
		cancel()
	}

	asked := p.choose(&q)
	if shards := shardsHeld(asked); !q.coveredBy(shards) {
		return nil, p.refuse(&q, shards)
	}
	answers := make([]Answer, len(asked))
	var all sync.WaitGroup
	for i, m := range asked {
		if !m.Node.Self {
			all.Go(func() { answers[i] = p.askOther(ctx, m.ID, q) })
		}
	}
	if asked[0].Node.Self {
		answers[0] = p.answerHere(ctx, q)
	}
	all.Wait()
	// Each answer says what it speaks for, since a reload may have changed its node's shard.
	answers = slices.DeleteFunc(answers, func(a Answer) bool {
		return a.Failure != "" || q.DID != "" && !q.coveredBy(shardsOf([]Answer{a}))
	})
	if shards := shardsOf(answers); !q.coveredBy(shards) {
		return nil, p.refuse(&q, shards)
	}
	return answers, nil
}

// choose leaves out a node that has gone silent, unless it is needed.
func (p *Peers) choose(q *Question) []member {
	able := slices.DeleteFunc(p.live(), func(m member) bool { return m.Node.Shard == "" || q.DID != "" && !m.shard.Has(q.DID) })
	if prompt := slices.DeleteFunc(slices.Clone(able), func(m member) bool { return m.silent }); q.coveredBy(shardsHeld(prompt)) {
		return prompt
	}
	return able
}

func (p *Peers) askOther(ctx context.Context, id string, q Question) (a Answer) {
	p.mu.Lock()
	bus := p.bus
	p.mu.Unlock()
	limited, cancel := context.WithTimeout(ctx, askTimeout)
	defer cancel()
	if bus == nil {
		return Answer{Failure: "not connected"}
	}
	message, err := json.Marshal(q)
	if err == nil {
		message, err = bus.Ask(limited, id, message)
	}
	if err == nil {
		err = json.Unmarshal(message, &a)
	}
	if err == nil {
		_, err = shard.Parse(a.Shard)
	}
	if err == nil {
		return a
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if m, listed := p.members[id]; listed && ctx.Err() == nil {
		m.silent = true
		p.members[id] = m
	}
	return Answer{Failure: err.Error()}
}

func (p *Peers) answerHere(ctx context.Context, q Question) Answer {
	a, err := p.local.Answer(ctx, q)
	if err != nil {
		return Answer{Failure: err.Error()}
	}
	return a
}

// refuse names the shards that a question needs and does not have.
func (p *Peers) refuse(q *Question, have []shard.Shard) error {
	p.mu.Lock()
	bus, layout := p.bus, p.layout
	p.mu.Unlock()
	missing := p.missing(have)
	if q.DID != "" {
		missing = []string{layout.Holding(q.DID).String()}
	}
	why := ""
	if bus == nil || !bus.Connected() {
		why = ": this node is not connected to NATS"
	}
	return api.Errorf(http.StatusServiceUnavailable, "ShardUnavailable", "no live node answers for shard %s%s", strings.Join(missing, ", "), why)
}

// Answer answers another node's question. Listings are made one at a time.
func (p *Peers) Answer(ctx context.Context, question []byte) []byte {
	ctx, cancel := context.WithTimeout(ctx, answerTimeout)
	defer cancel()
	var q Question
	err := json.Unmarshal(question, &q)
	if err == nil && (q.Kind == OfRepos || q.Kind == OfHosts) {
		if q.Limit < 1 || q.Limit > MaxPage {
			err = errors.New("the limit is out of range")
		} else if err = p.listings.Take(ctx); err == nil {
			defer p.listings.Free()
		}
	}
	var a Answer
	if err != nil {
		a.Failure = err.Error()
	} else {
		a = p.answerHere(ctx, q)
	}
	message, _ := json.Marshal(a) // strings and numbers always encode
	return message
}
