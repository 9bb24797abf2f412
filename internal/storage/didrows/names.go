package didrows

import (
	"errors"
	"sync/atomic"

	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/codec"
	"github.com/caddy-hydrant/caddy-hydrant/store"
)

const (
	// namesBucket maps numbers, from 1, to names. None is ever removed.
	namesBucket store.Bucket = "host_names"
	// Strangers choose names, so only this many get a number. The rest stay in their rows.
	maxNames = 1 << 17
)

// names numbers hosts. A number is stored by the transaction that first uses it.
type names struct {
	// list may be read at any time. The rest belongs to the one writer.
	list    atomic.Pointer[[]string]
	numbers map[string]uint64
}

func loadNames(db *store.DB) (*names, error) {
	n := &names{numbers: map[string]uint64{}}
	list := []string{""}
	err := db.View(func(tx *store.Tx) error {
		for key, name := range tx.Scan(namesBucket, nil, nil) {
			number := codec.KeyValue(key)
			if number > maxNames || len(name) == 0 {
				return errors.New("reading host names: a record is corrupt")
			}
			// A failed transaction leaves numbers unused.
			list = append(list, make([]string, int(number)+1-len(list))...)
			list[number], n.numbers[string(name[1:])] = string(name[1:]), number
		}
		return nil
	})
	n.list.Store(&list)
	return n, err
}

// shorten returns a name's number, or a zero and the name.
func (n *names) shorten(tx *store.Tx, name []byte) codec.Writer {
	number, list := n.numbers[string(name)], *n.list.Load()
	if number == 0 && len(list) > maxNames {
		return codec.Writer{0}.Bytes(name)
	}
	if number == 0 {
		number, list = uint64(len(list)), append(list, string(name))
		n.numbers[list[number]] = number
		n.list.Store(&list)
	}
	if key := codec.Key(number); tx.Get(namesBucket, key) == nil {
		tx.Put(namesBucket, key, append([]byte{named}, name...))
	}
	return codec.Writer{}.Uint(number)
}

// expand returns the value that a cell stands for. That of a corrupt cell does not decode.
func (n *names) expand(cell []byte) []byte {
	r := codec.NewReader(cell)
	switch number, list := r.Uint(), *n.list.Load(); {
	case number == 0:
		return append([]byte{named}, r.Rest()...)
	case number < uint64(len(list)):
		return append(Named([]byte(list[number]), len(cell)+len(list[number])+2), r.Rest()...)
	}
	return []byte{named}
}
