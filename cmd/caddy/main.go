// Command caddy is Caddy with its standard modules, caddy-hydrant and the NATS module.
package main

import (
	caddycmd "github.com/caddyserver/caddy/v2/cmd"
	_ "github.com/caddyserver/caddy/v2/modules/standard"

	_ "github.com/caddy-hydrant/caddy-hydrant"
	_ "github.com/caddy-hydrant/caddy-hydrant/nats"
)

func main() { caddycmd.Main() }
