package pipeline

import "github.com/caddy-hydrant/caddy-hydrant/internal/atproto/shard"

// maxSeats is how many of a host's places a cluster gives out one by one. Each
// costs a write to NATS, which the millions of a large host could not afford.
const maxSeats = 1000

// room is a host's places in a cluster, as one shard sees them.
//
// The limit is made of seats, which any shard may claim, and an equal share of
// the rest for each shard to fill by itself. Those add up to the limit, and the
// seats take up the unevenness of the shards, so the host can reach it.
type room struct {
	share, seats int64
	// taken counts the seats that any shard has, and unseated this shard's active accounts without one.
	taken, unseated int64
	// excess is what the shards have beyond their shares: accounts from before the
	// limit or the cluster, from a relay, or admitted while NATS was down.
	excess int64
}

func roomOf(limit int64, own shard.Shard) room {
	shards := int64(own.Count())
	share := max(limit-maxSeats, 0) / shards
	return room{share: share, seats: limit - share*shards}
}

// admission is what becomes of an account that wants a place.
type admission uint8

const (
	refuse admission = iota
	admit
	// claimSeat admits it if the cluster gives it a seat.
	claimSeat
)

// offer decides on an account without a seat. One that has been throttled takes
// a seat where it can, since that dates its return alike on twins.
func (r room) offer(throttled bool) admission {
	free := r.taken+r.excess < r.seats
	switch {
	case r.unseated < r.share && (!throttled || !free):
		return admit
	case free:
		return claimSeat
	}
	return refuse
}
