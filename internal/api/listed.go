package api

import (
	"encoding/json"
	"math"
)

// UnmarshalJSON reads a host as any relay may list it. A number may be quoted,
// and a field of another type counts as absent, so that one odd host cannot
// cost the page that it is on.
func (h *Host) UnmarshalJSON(raw []byte) error {
	var fields struct{ Hostname, Seq, AccountCount, Status, Reason json.RawMessage }
	_ = json.Unmarshal(raw, &fields) // what is no object names no host
	*h = Host{Hostname: text(fields.Hostname), Seq: integer(fields.Seq), Status: HostStatus(text(fields.Status)), Reason: text(fields.Reason)}
	if count := integer(fields.AccountCount); count != nil {
		h.AccountCount = *count
	}
	return nil
}

func text(raw json.RawMessage) (s string) {
	_ = json.Unmarshal(raw, &s) // stays empty
	return s
}

func integer(raw json.RawMessage) *int64 {
	var number json.Number
	_ = json.Unmarshal(raw, &number) // stays empty, which is no number
	if n, err := number.Int64(); err == nil {
		return &n
	}
	// Beyond 2^53 a float has lost digits, and a cursor made from it could skip events.
	if f, err := number.Float64(); err == nil && f == math.Trunc(f) && math.Abs(f) < 1<<53 {
		return new(int64(f))
	}
	return nil
}
