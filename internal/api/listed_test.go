package api

import (
	"encoding/json"
	"math"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestListedHostsAreReadTolerantly(t *testing.T) {
	for raw, want := range map[string]Host{
		`{"hostname": "a.test", "seq": 7, "accountCount": 3, "status": "idle"}`:      {Hostname: "a.test", Seq: new(int64(7)), AccountCount: 3, Status: HostIdle},
		`{"hostname": "a.test", "seq": "9223372036854775807", "accountCount": "12"}`: {Hostname: "a.test", Seq: new(int64(math.MaxInt64)), AccountCount: 12},
		`{"hostname": "a.test", "seq": 4.6e17, "accountCount": 12.0}`:                {Hostname: "a.test", AccountCount: 12},
		`{"hostname": "a.test", "seq": null, "accountCount": {}, "reason": [1]}`:     {Hostname: "a.test"},
		`{"hostname": 5, "seq": "soon", "status": false}`:                            {},
		`"a.test"`: {},
	} {
		var page HostPage
		require.NoError(t, json.Unmarshal([]byte(`{"hosts": [`+raw+`]}`), &page), raw)
		require.Equal(t, []Host{want}, page.Hosts, raw)
	}
}
