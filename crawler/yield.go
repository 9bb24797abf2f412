package crawler

import (
	"io"
	"time"
)

const (
	// A live event waits for about one slice at most.
	workSlice = time.Millisecond
	// restRatio leaves a backfill a fifth of each core that it uses. The rest
	// goes to live events, and to the compactions and collections that it causes.
	restRatio = 4
	maxRest   = 50 * time.Millisecond
)

// yielding is a download whose reader rests while live events are being relayed.
// Verifying and applying both read it all the way, so this paces all their work.
// Go has no priorities: a goroutine that never blocks keeps its core for 10 ms.
type yielding struct {
	io.ReaderAt
	relaying func() bool
	since    time.Time
}

func (y *yielding) ReadAt(p []byte, offset int64) (int, error) {
	if y.relaying() {
		if worked := time.Since(y.since); worked >= workSlice {
			time.Sleep(min(restRatio*worked, maxRest))
			y.since = time.Now()
		}
	}
	return y.ReaderAt.ReadAt(p, offset)
}
