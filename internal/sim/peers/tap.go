package peers

import (
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/process"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/simnet"
)

// Tap is indigo's Tap on loopback, with acks. It asks DNS about any handle, so its accounts must have none.
type Tap struct {
	Dir string
	// Port is one from process.FreePort.
	Port  int
	PLC   *simnet.Server
	Relay *simnet.Host
}

// Start runs it.
func (t Tap) Start() (*process.Process, error) {
	return Start("tap", t.Dir, t.Port, "run", "--bind", process.Address(t.Port), "--plc-url", t.PLC.URL(), "--relay-url", t.Relay.URL())
}
