package portcullis

import (
	"encoding/json"
	"errors"
	"fmt"
	"reflect"
	"strings"
	"unicode/utf8"
)

// Kind tells a person from a program.
type Kind uint8

// The kinds of actor.
const (
	User Kind = iota
	Service
)

// Actor is who made the request. Its strings must be UTF-8.
type Actor struct {
	ID   string
	Kind Kind
	// A string goes as it is; a number, a bool or a slice of such values as JSON; nil is left out.
	// Any other value fails the call.
	Attributes map[string]any
}

// encode checks the actor, and returns its attributes as text.
func (actor *Actor) encode() (map[string]string, error) {
	if !utf8.ValidString(actor.ID) {
		return nil, errors.New("the actor's id is not UTF-8")
	}
	if actor.Kind > Service {
		return nil, errors.New("the actor's kind is neither User nor Service")
	}
	encoded := make(map[string]string, len(actor.Attributes))
	for name, attribute := range actor.Attributes {
		if !utf8.ValidString(name) {
			return nil, fmt.Errorf("the name of the attribute %q is not UTF-8", name)
		}
		value, err := plain(reflect.ValueOf(attribute))
		if text, isText := value.(string); isText {
			encoded[name] = text
		} else if value != nil {
			encoded[name], err = compactJSON(value)
		}
		if err != nil {
			return nil, fmt.Errorf("the attribute %q: %w", name, err)
		}
	}
	return encoded, nil
}

// plain refuses what encoding/json would change without a word: bytes, and text that is not UTF-8.
func plain(value reflect.Value) (any, error) {
	switch kind := value.Kind(); {
	case kind == reflect.Invalid:
		return nil, nil
	case kind == reflect.Interface || kind == reflect.Pointer:
		return plain(value.Elem())
	case kind == reflect.Bool || value.CanInt() || value.CanUint() || value.CanFloat(),
		value.Type() == reflect.TypeFor[json.Number]():
		return value.Interface(), nil
	case kind == reflect.String:
		if !utf8.ValidString(value.String()) {
			return nil, errors.New("it is not UTF-8")
		}
		return value.String(), nil
	case (kind == reflect.Slice || kind == reflect.Array) && value.Type().Elem().Kind() != reflect.Uint8:
		items := make([]any, value.Len())
		for index := range items {
			var err error
			if items[index], err = plain(value.Index(index)); err != nil {
				return nil, err
			}
		}
		return items, nil
	}
	return nil, fmt.Errorf("a %s is not a string, a number, a bool or a slice of those", value.Type())
}

func compactJSON(value any) (string, error) {
	var text strings.Builder
	encoder := json.NewEncoder(&text)
	encoder.SetEscapeHTML(false)
	err := encoder.Encode(value)
	return strings.TrimSuffix(text.String(), "\n"), err
}
