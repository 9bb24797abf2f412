package simnet

import "time"

// History returns records of the live network's mix, made over the last two years.
func History(seed uint64, records int) []Write { return newMix(seed).history(records) }

func (m *mix) history(records int) []Write {
	const span = 2 * 365 * 24 * time.Hour
	writes := make([]Write, records)
	for i := range writes {
		writes[i] = m.write(time.Now().Add(-time.Duration(m.rng.Int64N(int64(span)))))
	}
	return writes
}
