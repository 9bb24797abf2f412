package account

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/internal/api"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/endpoint"
	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/firehose"
	"github.com/caddy-hydrant/caddy-hydrant/internal/storage/codec"
)

func TestEveryFieldIsStored(t *testing.T) {
	a := Account{Known: true, Host: 7, Guest: true, Missed: true, OwesIdentity: true, Document: 9}
	a.Status = Status{Upstream: deactivated, Holds: []Hold{{1, "suspended", 2, 3}}, Disputed: true, Throttled: true, TakenDown: true, unsorted: 4}
	for n := 1; n < 20; n += 2 {
		a.Advance(link(n), root(-n), root(n))
		a.MarkOf(firehose.Kind(n%3 + 2)).Add(arrival(uint64(n), int64(n), active, time.Duration(n)*time.Second))
	}
	a.WentBack = rev(0)
	for _, want := range []Account{a, {Known: true}, {Known: true, Chain: Chain{Rev: "2222222222222"}}} {
		got, err := Decode(want.Encode())
		require.NoError(t, err)
		require.Equal(t, want, got)
	}
}

func TestTakedownOfVersion1GoesToItsSource(t *testing.T) {
	const source, at = 5, 1_000_000
	row := codec.Writer{}.Flags(true).Text(string(rev(1))).Bytes(nil).Bytes(nil).Uint(7).Text(api.StatusTakenDown).Text("").Uint(source).
		Int(0).Int(0).Int(0).Int(at).Int(1).Uint(12345).Int(0).Int(0).Int(0).Int(0)
	for _, isRelay := range []bool{true, false} {
		a, err := Decode(row)
		require.NoError(t, err)
		a.Sort(func(id endpoint.ID) bool { return isRelay && id == source })
		require.Equal(t, takenDown, a.Standing())
		require.Equal(t, Copy, a.AccountMark.Match(Arrival{Notice: Notice{takenDown.Digest(), at, at, false}, Seq: 1}).Likeness)
		a.Hear(Word{News: true})
		require.Equal(t, isRelay, a.Standing().Inactive)
	}
}
