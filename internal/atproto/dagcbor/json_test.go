package dagcbor

import (
	"bytes"
	"encoding/json"
	"math"
	"testing"

	"github.com/bluesky-social/indigo/atproto/atdata"
	"github.com/fxamacker/cbor/v2"
	"github.com/stretchr/testify/require"

	"github.com/caddy-hydrant/caddy-hydrant/internal/sim/fixture"
)

type vector struct {
	Note string
	JSON json.RawMessage
	CBOR string `json:"cbor_base64"`
}

func TestDataModelVectors(t *testing.T) {
	for _, v := range fixture.JSON[[]vector](t, fixture.Interop(t, "data-model/data-model-fixtures.json")) {
		text, err := AppendJSON(nil, fixture.Base64(t, v.CBOR))
		require.NoError(t, err)
		require.JSONEq(t, string(v.JSON), string(text))
	}
	for _, v := range fixture.JSON[[]vector](t, fixture.Interop(t, "data-model/data-model-valid.json")) {
		record, err := atdata.UnmarshalJSON(v.JSON)
		require.NoError(t, err)
		encoded, err := atdata.MarshalCBOR(record)
		require.NoError(t, err)
		text, err := AppendJSON(nil, encoded)
		require.NoError(t, err, v.Note)
		require.JSONEq(t, string(v.JSON), string(text))
	}
	for _, v := range fixture.JSON[[]vector](t, fixture.Interop(t, "data-model/data-model-invalid.json")) {
		var record any
		require.NoError(t, json.Unmarshal(v.JSON, &record))
		encoded, err := cbor.Marshal(withIntegers(record))
		require.NoError(t, err)
		_, err = AppendJSON(nil, encoded)
		require.Error(t, err, v.Note)
	}
}

// withIntegers keeps a vector from failing merely because JSON numbers decode as floats.
func withIntegers(value any) any {
	switch v := value.(type) {
	case float64:
		if v == math.Trunc(v) {
			return int64(v)
		}
	case []any:
		for i := range v {
			v[i] = withIntegers(v[i])
		}
	case map[string]any:
		for key := range v {
			v[key] = withIntegers(v[key])
		}
	}
	return value
}

func TestAppendJSON(t *testing.T) {
	field := func() Writer { return Writer{}.Map(1).Text("a") }
	nested := func(depth int) []byte { return append(append(field(), bytes.Repeat([]byte{0x81}, depth-1)...), 0) }
	for want, record := range map[string][]byte{
		`{"a":9007199254740993}`:             field().Int(1<<53 + 1),
		`{"a":-9223372036854775808}`:         field().Int(math.MinInt64),
		`{"a":"\"\\\n\u0000<"}`:              field().Text("\"\\\n\x00<"),
		`{"b":1,"a":2}`:                      Writer{}.Map(2).Text("b").Int(1).Text("a").Int(2),
		`{"cid":"x","mimeType":"image/png"}`: Writer{}.Map(2).Text("cid").Text("x").Text("mimeType").Text("image/png"),
	} {
		text, err := AppendJSON(nil, record)
		require.NoError(t, err)
		require.Equal(t, want, string(text))
	}
	_, err := AppendJSON(nil, nested(maxDepth))
	require.NoError(t, err)

	for cause, record := range map[string][]byte{
		"floats":        append(field(), 0xfb, 0x3f, 0xf8, 0, 0, 0, 0, 0, 0),
		"UTF-8":         field().Text("\xff"),
		"nested deeper": nested(maxDepth + 1),
		"64 bits":       append(field(), 0x1b, 0xff, 0, 0, 0, 0, 0, 0, 0),
		"repeats a key": Writer{}.Map(3).Text("b").Int(1).Text("a").Int(2).Text("b").Int(3),
		"ends early":    field().Array(1 << 30),
		"bytes follow":  field().Int(1).Int(2),
		"shortest form": append(field(), 0x18, 1),
		"as JSON":       field().Text(string(make([]byte, 400_000))),
	} {
		text, err := AppendJSON([]byte("kept"), record)
		require.ErrorContains(t, err, cause)
		require.Equal(t, "kept", string(text))
	}
}

func TestJSONFormsStoredAsMapsConvertAsInIndigo(t *testing.T) {
	const link = "bafkreiccldh766hwcnuxnf2wh6jgzepf2nlu2lvcllt63eww5p6chi4ity"
	field := func() Writer { return Writer{}.Map(1).Text("a") }
	blob := func() Writer {
		return field().Map(4).Text("size").Int(7).Text("$type").Text("blob").Text("mimeType").Text("image/png").Text("ref")
	}
	for name, record := range map[string][]byte{
		"link":             field().Map(1).Text("$link").Text(link),
		"bytes":            field().Map(1).Text("$bytes").Text("aGk"),
		"blob":             blob().Map(1).Text("$link").Text(link),
		"blob of bytes":    blob().Map(1).Text("$bytes").Text("aGk"),
		"no CID":           field().Map(1).Text("$link").Text("soon"),
		"no text":          field().Map(1).Text("$link").Int(1),
		"no base64":        field().Map(1).Text("$bytes").Text("!"),
		"a second key":     field().Map(2).Text("b").Int(1).Text("$link").Text(link),
		"the whole record": Writer{}.Map(1).Text("$link").Text(link),
	} {
		got, err := AppendJSON(nil, record)
		parsed, refusal := atdata.UnmarshalCBOR(record)
		if refusal != nil {
			require.Error(t, err, name)
			continue
		}
		require.NoError(t, err, name)
		want, err := json.Marshal(parsed)
		require.NoError(t, err)
		require.JSONEq(t, string(want), string(got), name)
	}
}
