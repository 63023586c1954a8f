package ovsdb

import (
	"bytes"
	"encoding/json"
	"slices"
)

// This file has the notation of RFC 7047, section 5.1.

// UUID names a row.
type UUID string

// UnmarshalJSON reads ["uuid", TEXT].
func (u *UUID) UnmarshalJSON(data []byte) error {
	var pair [2]string
	err := json.Unmarshal(data, &pair)
	*u = UUID(pair[1])
	return err
}

type atom interface{ int | string | UUID }

// set is a column with any number of values.
type set[T atom] []T

// UnmarshalJSON reads ["set", VALUES], or one value.
func (s *set[T]) UnmarshalJSON(data []byte) error {
	var pair [2]json.RawMessage
	if json.Unmarshal(data, &pair) == nil && string(pair[0]) == `"set"` {
		return json.Unmarshal(pair[1], (*[]T)(s))
	}
	*s = make(set[T], 1)
	return json.Unmarshal(data, &(*s)[0])
}

// first returns an optional column's value, or zero.
func (s set[T]) first() (value T) {
	if len(s) > 0 {
		value = s[0]
	}
	return value
}

// Map is a column of keys and values.
type Map[K int | string, V atom] map[K]V

// UnmarshalJSON reads ["map", PAIRS].
func (m *Map[K, V]) UnmarshalJSON(data []byte) error {
	var outer [2]json.RawMessage
	var pairs [][2]json.RawMessage
	if err := json.Unmarshal(data, &outer); err != nil {
		return err
	}
	if err := json.Unmarshal(outer[1], &pairs); err != nil {
		return err
	}
	*m = make(Map[K, V], len(pairs))
	for _, pair := range pairs {
		var key K
		var value V
		if err := json.Unmarshal(pair[0], &key); err != nil {
			return err
		}
		if err := json.Unmarshal(pair[1], &value); err != nil {
			return err
		}
		(*m)[key] = value
	}
	return nil
}

// term is a piece of a request.
type term = json.RawMessage

func text(s string) term {
	quoted, _ := json.Marshal(s) // every string can be
	return quoted
}

func list(terms ...term) term {
	parts := make([][]byte, len(terms))
	for i, t := range terms {
		parts[i] = t
	}
	return slices.Concat([]byte("["), bytes.Join(parts, []byte(",")), []byte("]"))
}

func setOf(values ...term) term { return list(text("set"), list(values...)) }

func mapOf(key, value string) term { return list(text("map"), list(list(text(key), text(value)))) }

// clause is a condition or a mutation.
func clause(column, operator string, value term) term {
	return list(text(column), text(operator), value)
}

// mutate changes a row if it is still there and meets the conditions, and else does nothing.
func mutate(table string, row UUID, conditions []term, mutations ...term) term {
	where := append(slices.Clip(conditions), clause("_uuid", "==", list(text("uuid"), text(string(row)))))
	return slices.Concat([]byte(`{"op":"mutate","table":`), text(table), []byte(`,"where":`), list(where...), []byte(`,"mutations":`), list(mutations...), []byte("}"))
}
