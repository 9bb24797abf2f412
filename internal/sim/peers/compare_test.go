package peers

import (
	"testing"

	"github.com/stretchr/testify/require"
)

func TestShape(t *testing.T) {
	for body, want := range map[string]string{
		"\n":                                     "empty",
		"<html>":                                 "text",
		`{"b": "true", "a": true, "extra": 1}`:   "{a: boolean, b: string}",
		`[{"n": 1}, {"n": -2.5}, {"n": null}]`:   "[{n: null} | {n: number}]",
		`{"list": [], "deep": [{"extra": "x"}]}`: "{deep: [{}], list: []}",
	} {
		require.Equal(t, want, Shape(body, "extra"), body)
	}
}
