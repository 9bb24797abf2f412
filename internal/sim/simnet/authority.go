package simnet

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"net"
	"net/netip"
	"time"
)

// Authority issues certificates for loopback addresses.
type Authority struct {
	root *x509.Certificate
	key  *ecdsa.PrivateKey
}

func newCertificate(name string) (*x509.Certificate, *ecdsa.PrivateKey) {
	template := &x509.Certificate{Subject: pkix.Name{CommonName: name}, NotAfter: time.Now().Add(7 * 24 * time.Hour), BasicConstraintsValid: true}
	return template, must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
}

// NewAuthority makes an authority that nobody trusts yet.
func NewAuthority() *Authority {
	template, key := newCertificate("simnet")
	template.IsCA, template.KeyUsage = true, x509.KeyUsageCertSign
	return &Authority{must(x509.ParseCertificate(must(x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)))), key}
}

// Issue certifies an address.
func (a *Authority) Issue(ip netip.Addr) *tls.Certificate {
	template, key := newCertificate(ip.String())
	template.IPAddresses = []net.IP{ip.AsSlice()}
	return &tls.Certificate{Certificate: [][]byte{must(x509.CreateCertificate(rand.Reader, template, a.root, key.Public(), a.key))}, PrivateKey: key}
}

// IssuePEM is Issue for another process: the certificate, and then its key.
func (a *Authority) IssuePEM(ip netip.Addr) []byte {
	c := a.Issue(ip)
	key := &pem.Block{Type: "PRIVATE KEY", Bytes: must(x509.MarshalPKCS8PrivateKey(c.PrivateKey))}
	return append(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: c.Certificate[0]}), pem.EncodeToMemory(key)...)
}

// RootPEM is what another process needs in order to trust the authority.
func (a *Authority) RootPEM() []byte {
	return pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: a.root.Raw})
}

// Client returns a configuration that trusts only the authority.
func (a *Authority) Client() *tls.Config {
	roots := x509.NewCertPool()
	roots.AddCert(a.root)
	return &tls.Config{RootCAs: roots}
}
