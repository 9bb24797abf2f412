package peers

import (
	"fmt"
	"os/exec"
	"path/filepath"
	"strings"

	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/process"
	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/simnet"
)

// RelayPassword is that of the relay's user admin.
const RelayPassword = "secret"

// Relay is indigo's relay on loopback.
type Relay struct {
	Dir string
	// Port is one from process.FreePort.
	Port int
	PLC  *simnet.Server
	// Hosts are read from their present, as trusted ones.
	Hosts []*simnet.Host
	// Accounts are known from the start. Of any other, the relay first asks
	// the PDS, which its own guard refuses on loopback.
	Accounts []*simnet.Account
}

// Start runs the relay. It will not crawl loopback, so its hosts are put
// straight into its database, with the sqlite3 command.
func (r Relay) Start() (*process.Process, error) {
	const database = "relay.sqlite"
	args := []string{
		"--plc-host", r.PLC.URL(), "--admin-password", RelayPassword, "serve", "--db-url", "sqlite://" + database,
		"--bind", process.Address(r.Port), "--metrics-listen", process.Address(r.Port + 1),
	}
	first, err := Start("relay", r.Dir, r.Port, args...) // makes the tables
	if err != nil {
		return nil, err
	}
	first.Kill()
	var sql strings.Builder
	for _, h := range r.Hosts {
		fmt.Fprintf(&sql, "INSERT INTO host (created_at, hostname, no_ssl, trusted, status, account_limit, last_seq) "+
			"VALUES (datetime(), '%s', 1, 1, 'active', 10000000, -1);", h.Name())
	}
	for _, a := range r.Accounts {
		fmt.Fprintf(&sql, "INSERT INTO account (did, host_id, status, upstream_status) "+
			"SELECT '%s', id, 'active', 'active' FROM host WHERE hostname = '%s';", a.DID, a.Home().Name())
	}
	cmd := exec.Command("sqlite3", "-bail", filepath.Join(r.Dir, database))
	cmd.Stdin = strings.NewReader("BEGIN;" + sql.String() + "COMMIT;")
	if out, err := cmd.CombinedOutput(); err != nil {
		return nil, fmt.Errorf("running sqlite3: %w %s", err, out)
	}
	return Start("relay", r.Dir, r.Port, args...)
}
