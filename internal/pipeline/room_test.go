package pipeline

import (
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/shard"
)

func TestSharesAndSeatsMakeTheLimit(t *testing.T) {
	for _, limit := range []int64{0, 1, 100, 1000, 1001, 1007, 10_000_000} {
		for shards := range int64(8) {
			own, err := shard.Parse(fmt.Sprint("0/", shards+1))
			require.NoError(t, err)
			r := roomOf(limit, own)
			assert.Equal(t, limit, r.share*(shards+1)+r.seats)
			assert.LessOrEqual(t, r.seats, maxSeats+shards)
			assert.GreaterOrEqual(t, r.seats, min(limit, maxSeats))
		}
	}
}

func TestOffer(t *testing.T) {
	for name, c := range map[string]struct {
		room
		throttled bool
		want      admission
	}{
		"a small host has only seats":      {room{seats: 100, taken: 99}, false, claimSeat},
		"and is full when they are taken":  {room{seats: 100, taken: 100}, false, refuse},
		"accounts from before count":       {room{seats: 100, taken: 60, excess: 40}, false, refuse},
		"a share needs no asking":          {room{share: 5, unseated: 4, seats: 1000}, false, admit},
		"nor a free seat":                  {room{share: 5, unseated: 4, seats: 1000, taken: 1000}, true, admit},
		"seats follow a full share":        {room{share: 5, unseated: 5, seats: 1000}, false, claimSeat},
		"a throttled one prefers a seat":   {room{share: 5, seats: 1000}, true, claimSeat},
		"a lowered limit admits no others": {room{seats: 50, taken: 99}, true, refuse},
	} {
		assert.Equal(t, c.want, c.offer(c.throttled), name)
	}
}

func TestATakedownsDatesMoveOnlyWithItsState(t *testing.T) {
	down := Takedown{}.then(true, 10)
	lifted := down.then(false, 30)
	assert.Equal(t, Takedown{Down: true, FromUS: 10}, down.then(true, 20))
	assert.Equal(t, Takedown{FromUS: 10, UntilUS: 30}, lifted.then(false, 40))
	assert.Equal(t, Takedown{Down: true, FromUS: 50}, lifted.then(true, 50))
	assert.Zero(t, Takedown{}.then(false, 10))
}

func TestAbsenceCovers(t *testing.T) {
	a := absence{fromUS: 100e6, untilUS: 200e6}
	for second, want := range map[int64]bool{90: false, 99: true, 199: true, 200: false} {
		assert.Equal(t, want, a.covers(time.Unix(second, 0)), second)
	}
	a.synced = true
	assert.False(t, a.covers(time.Unix(150, 0)), "a slow clock costs nothing after the #sync")
}
