// Package layout_test holds the packages to the boundaries in docs/architecture.md.
// It reads import lines only, so it builds nothing.
package layout_test

import (
	"go/parser"
	"go/token"
	"io/fs"
	"maps"
	"os"
	"path"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/fixture"
)

const module = "github.com/caddy-hydrant/caddy-hydrant"

// pkg is a package without its tests, on every platform at once.
type pkg struct {
	imports   []string
	commented bool
}

// packages returns the module's packages by their folder, which is "." for the root.
func packages(t *testing.T) map[string]*pkg {
	all := map[string]*pkg{}
	require.NoError(t, fs.WalkDir(os.DirFS(fixture.Path()), ".", func(name string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case entry.Name() == "node_modules" || entry.Name() == ".git" && entry.IsDir():
			return fs.SkipDir
		case path.Ext(name) != ".go" || strings.HasSuffix(name, "_test.go"):
			return nil
		}
		file, err := parser.ParseFile(token.NewFileSet(), fixture.Path(name), nil, parser.ImportsOnly|parser.ParseComments)
		if err != nil {
			return err
		}
		dir := path.Dir(name)
		if all[dir] == nil {
			all[dir] = new(pkg)
		}
		all[dir].commented = all[dir].commented || file.Doc.Text() != ""
		for _, spec := range file.Imports {
			all[dir].imports = append(all[dir].imports, strings.Trim(spec.Path.Value, `"`))
		}
		return nil
	}))
	require.Contains(t, all, "internal/pipeline")
	return all
}

func under(name string, roots ...string) bool {
	return slices.ContainsFunc(roots, func(root string) bool { return name == root || strings.HasPrefix(name, root+"/") })
}

func TestLibrariesStayInTheirPackages(t *testing.T) {
	all := packages(t)
	for library, allowed := range map[string][]string{
		"github.com/caddyserver/caddy":  {".", "nats", "cmd/caddy", "cmd/demo"},
		"go.etcd.io/bbolt":              {"store"},
		"github.com/cockroachdb/pebble": {"internal/index/kv"},
	} {
		for dir, p := range all {
			if slices.ContainsFunc(p.imports, func(name string) bool { return under(name, library) }) {
				assert.Contains(t, allowed, dir, "it imports %s", library)
			}
		}
	}
}

func TestThePluginImportsNoTestRig(t *testing.T) {
	for dir, p := range packages(t) {
		if under(dir, "internal/sim", "cmd/demo", "cmd/bench", "tests") {
			continue
		}
		for _, name := range p.imports {
			assert.False(t, under(name, module+"/internal/sim", module+"/cmd", module+"/tests", "testing"), "%s imports %s", dir, name)
		}
	}
}

func TestEveryPackageSaysWhatItIsFor(t *testing.T) {
	for dir, p := range packages(t) {
		assert.True(t, p.commented, "%s has no package comment", dir)
	}
}

// folder is the entry of internal, or of the top level, that holds a package.
func folder(dir string) string {
	rest, internal := strings.CutPrefix(dir, "internal/")
	first, _, _ := strings.Cut(rest, "/")
	if internal {
		return "internal/" + first
	}
	return first
}

func TestFoldersAreFewAndHaveNoCycle(t *testing.T) {
	entries, err := os.ReadDir(fixture.Path("internal"))
	require.NoError(t, err)
	assert.LessOrEqual(t, len(entries), 12)

	uses := map[string][]string{}
	for dir, p := range packages(t) {
		for _, name := range p.imports {
			if target, ours := strings.CutPrefix(name, module+"/"); ours && folder(target) != folder(dir) {
				uses[folder(dir)] = append(uses[folder(dir)], folder(target))
			}
		}
	}
	// Without a cycle, some folder always uses none of those that are left.
	for len(uses) > 0 {
		left := len(uses)
		maps.DeleteFunc(uses, func(_ string, targets []string) bool {
			return !slices.ContainsFunc(targets, func(target string) bool { return uses[target] != nil })
		})
		require.Less(t, len(uses), left, "there is a cycle among %v", slices.Sorted(maps.Keys(uses)))
	}
}
