package kv

// DeleteRange removes the keys from start to before end, at a cost that does not depend on their number.
func (tx *Tx) DeleteRange(start, end []byte) { tx.fail(tx.batch.DeleteRange(start, end, nil)) }
