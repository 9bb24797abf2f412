package hydrant_test

import (
	"testing"

	"github.com/stretchr/testify/require"
)

func TestHomePageOption(t *testing.T) {
	site := func(directive string) ([]byte, error) {
		return adapt("{\nhydrant\n}\nhttp://localhost {\n" + directive + "\n}")
	}
	for directive, want := range map[string]string{
		"hydrant":                 `{"handler":"hydrant"}`,
		"hydrant {\nhome_page\n}": `{"handler":"hydrant","home_page":true}`,
	} {
		config, err := site(directive)
		require.NoError(t, err)
		require.Contains(t, string(config), want)
		require.NoError(t, validate(t, config))
	}
	for directive, says := range map[string]string{
		"hydrant home_page":           "takes a block",
		"hydrant {\nhome_page off\n}": "home_page: takes no argument",
		"hydrant {\nhomepage\n}":      `unknown option "homepage"`,
	} {
		_, err := site(directive)
		require.ErrorContains(t, err, says)
	}
}
