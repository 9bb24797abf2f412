package outbound

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"reflect"
	"strconv"
	"strings"
)

// errBadAnswer marks a 200 answer that is too large or not the expected JSON.
var errBadAnswer = errors.New("unreadable answer")

// GetJSON decodes an answer of at most limit bytes, within the request timeout.
//
// Hosts are written in many languages, and one odd value must not cost a whole
// answer. So a number may be quoted, text may be a number, a field of any other
// wrong type is left zero, and such an item of a list is left out. A caller to
// whom zero means something takes the field as a json.RawMessage.
func GetJSON[T any](ctx context.Context, c *Client, target string, limit int64) (value T, header http.Header, err error) {
	body, header, err := c.getSmall(ctx, target, limit)
	if err != nil {
		return value, nil, err
	}
	if value, err = decode[T](body); err != nil {
		return value, nil, fmt.Errorf("%w: %w", errBadAnswer, err)
	}
	return value, header, nil
}

func (c *Client) getSmall(ctx context.Context, target string, limit int64) ([]byte, http.Header, error) {
	ctx, cancel := context.WithTimeout(ctx, c.timing.Request)
	defer cancel()
	resp, err := c.Get(ctx, target)
	if err != nil {
		return nil, nil, err
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(io.LimitReader(resp.Body, limit+1))
	if err == nil && int64(len(body)) > limit {
		err = fmt.Errorf("%w: more than %d bytes", errBadAnswer, limit)
	}
	return body, resp.Header, err
}

func decode[T any](body []byte) (T, error) {
	var strict, salvaged T
	err := json.Unmarshal(body, &strict)
	if _, mistyped := errors.AsType[*json.UnmarshalTypeError](err); !mistyped {
		return strict, err
	}
	if !salvage(body, reflect.ValueOf(&salvaged).Elem(), true) {
		return salvaged, err
	}
	return salvaged, nil
}

// salvage sets v to what can be used of raw, which is valid JSON, and reports
// whether that is anything. The lists of the whole answer have to be lists, or
// a broken listing would pass for an empty one.
func salvage(raw json.RawMessage, v reflect.Value, whole bool) bool {
	if json.Unmarshal(raw, v.Addr().Interface()) == nil {
		return true
	}
	v.SetZero()
	switch v.Kind() {
	case reflect.Pointer:
		target := reflect.New(v.Type().Elem())
		if !salvage(raw, target.Elem(), false) {
			return false
		}
		v.Set(target)
		return true
	case reflect.Slice:
		return salvageItems(raw, v)
	case reflect.Struct:
		return salvageFields(raw, v, whole)
	}
	var number json.Number // takes a quoted one too
	if json.Unmarshal(raw, &number) != nil {
		return false
	}
	if v.Kind() == reflect.String {
		v.SetString(number.String())
		return true
	}
	return json.Unmarshal([]byte(plainNumber(number)), v.Addr().Interface()) == nil
}

// plainNumber writes 12.0 and 1.2e1 as 12, where a float holds that exactly.
func plainNumber(n json.Number) string {
	if f, err := n.Float64(); err == nil && -1<<53 < f && f < 1<<53 {
		return strconv.FormatFloat(f, 'f', -1, 64)
	}
	return n.String()
}

func salvageItems(raw json.RawMessage, list reflect.Value) bool {
	var items []json.RawMessage
	if json.Unmarshal(raw, &items) != nil {
		return false
	}
	for _, item := range items {
		if v := reflect.New(list.Type().Elem()).Elem(); salvage(item, v, false) {
			list.Set(reflect.Append(list, v))
		}
	}
	return true
}

func salvageFields(raw json.RawMessage, v reflect.Value, whole bool) bool {
	var members map[string]json.RawMessage
	if json.Unmarshal(raw, &members) != nil {
		return false
	}
	for _, field := range reflect.VisibleFields(v.Type()) {
		name, _, _ := strings.Cut(field.Tag.Get("json"), ",")
		member, present := members[cmp.Or(name, field.Name)]
		target, err := v.FieldByIndexErr(field.Index)
		if !present || name == "-" || field.Anonymous || !field.IsExported() || err != nil {
			continue
		}
		if !salvage(member, target, false) && whole && target.Kind() == reflect.Slice {
			return false
		}
	}
	return true
}
