package kv

import "github.com/cockroachdb/pebble/v2"

// Waste is what scans have stepped over: deleted and replaced keys, which stay
// in the way until they are compacted.
type Waste struct {
	Keys int
	// Worst is the lower bound of the scan that met the most of them.
	Worst []byte

	most int
}

// Waste covers the scans that have ended.
func (tx *Tx) Waste() Waste { return tx.waste }

func (w *Waste) note(it *pebble.Iterator, low []byte) {
	s := it.Stats()
	steps := func(kind pebble.IteratorStatsKind) int { return s.ForwardStepCount[kind] + s.ReverseStepCount[kind] }
	keys := max(steps(pebble.InternalIterCall)-steps(pebble.InterfaceCall), 0)
	if w.Keys += keys; keys > w.most {
		w.most, w.Worst = keys, low
	}
}
