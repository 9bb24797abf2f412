package firehose

import "slices"

// Cancelled is the net action of ops that create a record and delete it again.
const Cancelled Action = ""

// Net returns one op for each path, in the order of first mention, that leads
// from the state before the commit to the state after it. The first op on a path
// knows what was there before, whether a host gives each op the prev from before
// the batch or from the op before it, and the last op knows what is there now.
// The result may alias ops.
func Net(ops []Op) []Op {
	if len(ops) == 0 || len(ops) == 1 && (ops[0].Action != Create || !ops[0].Prev.Defined()) {
		return ops
	}
	net, places := make([]Op, 0, len(ops)), make(map[string]int, len(ops))
	for _, op := range ops {
		if i, seen := places[op.Path]; seen {
			net[i].CID = op.CID
		} else {
			places[op.Path], net = len(net), append(net, op)
		}
	}
	for i := range net {
		op := &net[i]
		switch existed := op.Action != Create || op.Prev.Defined(); {
		case existed && op.CID.Defined():
			op.Action = Update
		case existed:
			op.Action = Delete
		case !op.CID.Defined():
			op.Action = Cancelled
		}
	}
	return net
}

// Effects returns what the decoded ops do to records, for all who read records
// and not frames. It leaves out and counts those whose path names no record.
func (f *Frame) Effects() (effects []Op, skipped int) {
	idle := func(op Op) bool { return op.Action == Cancelled || CheckPath(op.Path) != nil }
	if effects = Net(f.Ops); !slices.ContainsFunc(effects, idle) {
		return effects, 0
	}
	for _, op := range effects {
		if op.Action != Cancelled && idle(op) {
			skipped++
		}
	}
	return slices.DeleteFunc(slices.Clone(effects), idle), skipped
}
