// Package backlink finds what a record links to.
//
// Subjects and paths are known by their hashes, which have a fixed size whatever
// a record holds. Forging a collision gains nothing, since the forger's record
// could as well have had the very link.
package backlink

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"net/url"
	"slices"
	"strings"
	"unicode"

	"github.com/caddy-hydrant/caddy-hydrant/internal/atproto/dagcbor"
)

const (
	// MaxLinks is how many links of one record count, from its start.
	MaxLinks = 256
	// MaxSubject is the length of the longest subject, as it is of the longest AT URI.
	MaxSubject = 8192
)

// Subject stands for a URI. Among 10 billion, two share one with odds of 1 in 10⁹.
type Subject [12]byte

// Link is a subject at a path of a record.
type Link struct {
	Subject Subject
	Path    Path
}

// ParseSubject reports false unless all of the text is a URI, as DIDs, AT URIs and URLs are.
func ParseSubject(text []byte) (Subject, bool) {
	scheme, rest, _ := bytes.Cut(text, []byte{':'})
	if len(text) > MaxSubject || len(rest) == 0 || !isScheme(scheme) || bytes.ContainsFunc(rest, isBlank) {
		return Subject{}, false
	}
	if string(scheme) != "at" && string(scheme) != "did" {
		text = []byte(normalize(strings.ToLower(string(scheme)) + ":" + string(rest)))
	}
	sum := sha256.Sum256(text)
	return Subject(sum[:len(Subject{})]), true
}

func isBlank(r rune) bool { return unicode.IsSpace(r) || unicode.IsControl(r) }

func isScheme(text []byte) bool {
	for i, c := range text {
		letter := 'a' <= c|0x20 && c|0x20 <= 'z'
		if !letter && (i == 0 || strings.IndexByte("0123456789+-.", c) < 0) {
			return false
		}
	}
	return len(text) > 0
}

var defaultPorts = map[string]string{"http": ":80", "https": ":443"}

// normalize gives one spelling to those of a web address that always mean the same.
func normalize(uri string) string {
	u, err := url.Parse(uri)
	if err != nil || defaultPorts[u.Scheme] == "" || u.Host == "" {
		return uri
	}
	u.Host, u.Path = strings.TrimSuffix(strings.ToLower(u.Host), defaultPorts[u.Scheme]), cmp.Or(u.Path, "/")
	return u.String()
}

// Path stands for a place in a record. It is the FNV-1a hash of its spelling,
// which can be extended, so long keys are not read again for each link below them.
type Path uint32

const emptyPath Path = 2166136261

// ParsePath takes keys joined by dots, where an element of an array adds "[]",
// or "[TYPE]" if it has a $type. A leading dot is optional.
func ParsePath(text string) Path {
	return emptyPath.with('.').with([]byte(strings.TrimPrefix(text, "."))...)
}

func (p Path) with(text ...byte) Path {
	for _, c := range text {
		p = (p ^ Path(c)) * 16777619
	}
	return p
}

// In returns the links of a record that is in the data model, each once.
func In(record []byte) []Link {
	if len(record) == 0 {
		return nil
	}
	f := finder{Reader: dagcbor.NewReader(record)}
	f.value(emptyPath)
	slices.SortFunc(f.links, func(a, b Link) int {
		return cmp.Or(bytes.Compare(a.Subject[:], b.Subject[:]), cmp.Compare(a.Path, b.Path))
	})
	return slices.Compact(f.links)
}

type finder struct {
	dagcbor.Reader
	links []Link
}

func (f *finder) goesOn() bool { return f.Err() == nil && len(f.links) < MaxLinks }

func (f *finder) value(at Path) {
	switch {
	case f.AtText():
		if subject, ok := ParseSubject(f.Text()); ok {
			f.links = append(f.links, Link{subject, at})
		}
	case f.AtMap():
		for n := f.Map(); n > 0 && f.goesOn(); n-- {
			f.value(at.with('.').with(f.Text()...))
		}
	case f.AtArray():
		for n := f.Array(); n > 0 && f.goesOn(); n-- {
			f.value(at.with('[').with(typeOf(f.Reader)...).with(']'))
		}
	default:
		f.Skip()
	}
}

// typeOf returns the $type of the next value, if it has one. It moves only its copy of the reader.
func typeOf(r dagcbor.Reader) []byte {
	if !r.AtMap() {
		return nil
	}
	for n := r.Map(); n > 0 && r.Err() == nil; n-- {
		if string(r.Text()) == "$type" {
			return r.Text()
		}
		r.Skip()
	}
	return nil
}
