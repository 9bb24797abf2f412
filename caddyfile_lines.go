package hydrant

import (
	"errors"
	"fmt"
	"strings"

	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"
)

// option is one line of a block, with the block that follows it.
type option struct {
	name   string
	args   []string
	block  []*option
	tokens caddyfile.Segment
}

func readOption(d *caddyfile.Dispenser) *option {
	o := &option{name: d.Val(), tokens: d.NextSegment()}
	own := caddyfile.NewDispenser(o.tokens)
	own.Next()
	o.args = own.RemainingArgs()
	for own.NextBlock(0) {
		o.block = append(o.block, readOption(own))
	}
	return o
}

// indexOptions flattens an index block into the block itself and its lines.
func (o *option) indexOptions() []*option {
	lines := o.block
	for _, line := range lines {
		line.name = "index " + line.name
	}
	o.block = nil
	return append([]*option{o}, lines...)
}

func (o *option) label() string { return strings.Replace(o.name, " ", ": ", 1) }

func (o *option) at(err error) error {
	d := caddyfile.NewDispenser(o.tokens)
	d.Next()
	return d.WrapErr(err)
}

// placed is an error that already names its line.
type placed struct{ error }

func (o *option) wrap(err error) error {
	if p, ok := errors.AsType[placed](err); ok {
		return p.error
	}
	return o.at(fmt.Errorf("%s: %w", o.label(), err))
}
