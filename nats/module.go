// Package nats joins caddy-hydrant nodes into a cluster around a NATS JetStream
// stream. Importing it registers "publish nats" and "mirror nats"; a build
// without it links no NATS code.
package nats

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/url"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/caddyconfig/caddyfile"

	"github.com/caddy-hydrant/caddy-hydrant/internal/engine/cluster"
	"github.com/caddy-hydrant/caddy-hydrant/nats/internal/link"
)

func init() {
	caddy.RegisterModule(Publisher{})
	caddy.RegisterModule(Mirror{})
}

const defaultStream = "HYDRANT"

// Connection names a JetStream stream and how to reach it. Its texts may use
// placeholders such as {env.NAME}.
type Connection struct {
	// The servers, as nats://, tls://, ws:// or wss:// URLs. A URL may hold a
	// user and password, or a token.
	URLs []string `json:"urls,omitempty"`

	// The name of the stream. Default: HYDRANT.
	Stream string `json:"stream,omitempty"`

	// The key-value bucket through which the nodes share their admin state. With
	// it, any node answers account queries for the whole cluster. Default: none.
	Control string `json:"control,omitempty"`

	// A NATS credentials file, with a user JWT and its seed.
	Credentials string `json:"credentials,omitempty"`

	// A file with an NKey seed, for servers that list NKeys without JWTs.
	NKey string `json:"nkey,omitempty"`

	// A PEM file of the authorities that sign the servers' certificates.
	// Default: the system's.
	TLSCA string `json:"tls_ca,omitempty"`

	// A PEM client certificate. It needs tls_key.
	TLSCert string `json:"tls_cert,omitempty"`

	// The PEM key of the client certificate.
	TLSKey string `json:"tls_key,omitempty"`
}

// Publisher sends a node's verified events to a stream, which it creates if need be.
type Publisher struct {
	Connection

	// How many servers keep the stream, from 1 to 5. It applies only when the
	// stream is created. Default: 1.
	Replicas int `json:"replicas,omitempty"`

	settings link.Settings
}

// Mirror serves a stream from its oldest event. The stream's sequence is the firehose's.
type Mirror struct {
	Connection

	settings link.Settings
}

// CaddyModule returns the Caddy module information.
func (Publisher) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "hydrant.publishers.nats", New: func() caddy.Module { return new(Publisher) }}
}

// CaddyModule returns the Caddy module information.
func (Mirror) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "hydrant.mirrors.nats", New: func() caddy.Module { return new(Mirror) }}
}

// Provision checks the settings, without connecting.
func (p *Publisher) Provision(caddy.Context) (err error) {
	if p.Replicas < 0 || p.Replicas > maxReplicas {
		return errReplicas
	}
	p.settings, err = p.resolve()
	p.settings.Replicas = max(p.Replicas, 1)
	return err
}

// Provision checks the settings, without connecting.
func (m *Mirror) Provision(caddy.Context) (err error) {
	m.settings, err = m.resolve()
	return err
}

// Key is for the hydrant app, which keeps a connection whose settings a reload leaves alone.
func (p *Publisher) Key() string { return fmt.Sprintf("publish %#v", p.settings) }

// Key is for the hydrant app, which keeps a connection whose settings a reload leaves alone.
func (m *Mirror) Key() string { return fmt.Sprintf("mirror %#v", m.settings) }

// Run is called by the hydrant app.
func (p *Publisher) Run(ctx context.Context, node *cluster.Node) { link.Publish(ctx, node, p.settings) }

// Run is called by the hydrant app.
func (m *Mirror) Run(ctx context.Context, node *cluster.Node) { link.Mirror(ctx, node, m.settings) }

const maxReplicas = 5

var (
	errReplicas = fmt.Errorf("replicas: must be from 1 to %d", maxReplicas)
	validName   = regexp.MustCompile(`^[A-Za-z0-9_-]{1,64}$`)
)

func (c *Connection) resolve() (s link.Settings, failed error) {
	replacer := caddy.NewReplacer()
	expand := func(text string) string {
		expanded, err := replacer.ReplaceOrErr(text, true, true)
		failed = errors.Join(failed, err)
		return expanded
	}
	s = link.Settings{
		URLs: expand(strings.Join(c.URLs, ",")), Stream: cmp.Or(expand(c.Stream), defaultStream), Control: expand(c.Control),
		Credentials: expand(c.Credentials), NKey: expand(c.NKey), CA: expand(c.TLSCA), Cert: expand(c.TLSCert), Key: expand(c.TLSKey),
	}
	if (s.Cert == "") != (s.Key == "") {
		return s, errors.New("tls_cert and tls_key go together")
	}
	failed = cmp.Or(failed, checkURLs(s.URLs), checkName("stream", s.Stream))
	if c.Control != "" {
		failed = cmp.Or(failed, checkName("control", s.Control))
	}
	return s, failed
}

// checkURLs does not quote a URL, which may hold a password.
func checkURLs(list string) error {
	for i, server := range strings.Split(list, ",") {
		if server = strings.TrimSpace(server); !strings.Contains(server, "://") {
			server = "nats://" + server
		}
		u, err := url.Parse(server)
		if err != nil || u.Hostname() == "" || !slices.Contains([]string{"nats", "tls", "ws", "wss"}, u.Scheme) {
			return fmt.Errorf("nats: server %d must be a URL such as nats://HOST:4222", i+1)
		}
	}
	return nil
}

// checkName admits the names of streams and buckets, which also go into subjects.
func checkName(option, name string) error {
	if !validName.MatchString(name) {
		return fmt.Errorf("%s: %q may have only letters, digits, '_' and '-', and from 1 to 64 of them", option, name)
	}
	return nil
}

// UnmarshalCaddyfile reads what follows "publish". docs/scaling.md has the syntax.
func (p *Publisher) UnmarshalCaddyfile(d *caddyfile.Dispenser) error {
	return p.unmarshal(d, &p.Replicas)
}

// UnmarshalCaddyfile reads what follows "mirror". docs/scaling.md has the syntax.
func (m *Mirror) UnmarshalCaddyfile(d *caddyfile.Dispenser) error { return m.unmarshal(d, nil) }

func (c *Connection) unmarshal(d *caddyfile.Dispenser, replicas *int) error {
	literal := func(text string) bool { return !strings.Contains(text, "{") }
	d.Next()
	c.URLs = d.RemainingArgs()
	if list := strings.Join(c.URLs, ","); literal(list) && checkURLs(list) != nil {
		return d.WrapErr(checkURLs(list))
	}
	texts := map[string]*string{
		"stream": &c.Stream, "control": &c.Control, "credentials": &c.Credentials, "nkey": &c.NKey,
		"tls_ca": &c.TLSCA, "tls_cert": &c.TLSCert, "tls_key": &c.TLSKey,
	}
	for d.NextBlock(0) {
		name, value := d.Val(), ""
		switch {
		case texts[name] == nil && (name != "replicas" || replicas == nil):
			return d.Errf("nats: unknown option %q", name)
		case !d.AllArgs(&value):
			return d.Errf("nats: %s: takes one value", name)
		case (name == "stream" || name == "control") && literal(value) && checkName(name, value) != nil:
			return d.WrapErr(checkName(name, value))
		case name != "replicas":
			*texts[name] = value
		default:
			if *replicas, _ = strconv.Atoi(value); *replicas < 1 || *replicas > maxReplicas {
				return d.WrapErr(errReplicas)
			}
		}
	}
	return nil
}

var (
	_ cluster.Link          = (*Publisher)(nil)
	_ cluster.Link          = (*Mirror)(nil)
	_ caddy.Provisioner     = (*Publisher)(nil)
	_ caddy.Provisioner     = (*Mirror)(nil)
	_ caddyfile.Unmarshaler = (*Publisher)(nil)
	_ caddyfile.Unmarshaler = (*Mirror)(nil)
)
