// Command install builds the named commands of indigo ahead of the tests, whose time limit that would eat.
package main

import (
	"log"
	"os"

	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/peers"
)

func main() {
	for _, name := range os.Args[1:] {
		if _, err := peers.Install(name); err != nil {
			log.Fatal(err)
		}
	}
}
