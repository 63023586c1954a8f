package ovsdb

import (
	"bytes"
	"encoding/json"
	"slices"
	"strconv"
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

func (u UUID) term() term { return list(text("uuid"), text(string(u))) }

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

// dictionary is a column of keys and values.
type dictionary[K int | string, V atom] map[K]V

// UnmarshalJSON reads ["map", PAIRS].
func (m *dictionary[K, V]) UnmarshalJSON(data []byte) error {
	var outer [2]json.RawMessage
	var pairs [][2]json.RawMessage
	if err := json.Unmarshal(data, &outer); err != nil {
		return err
	}
	if err := json.Unmarshal(outer[1], &pairs); err != nil {
		return err
	}
	*m = make(dictionary[K, V], len(pairs))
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

func number(n int) term { return term(strconv.Itoa(n)) }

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

func unsetID(key string) term { return clause("external_ids", "delete", setOf(text(key))) }

// insertID leaves a key that is there as it is.
func insertID(key, value string) term { return clause("external_ids", "insert", mapOf(key, value)) }

// columns are those of a row, or the members of an operation.
type columns map[string]term

func (c columns) term() term {
	encoded, _ := json.Marshal(c) // every term is valid
	return encoded
}

// insert adds a row, which the rest of the transaction knows as inserted(id).
func insert(table, id string, row columns) term {
	return columns{"op": text("insert"), "table": text(table), "uuid-name": text(id), "row": row.term()}.term()
}

func inserted(id string) term { return list(text("named-uuid"), text(id)) }

func mutateWhere(table string, conditions, mutations []term) term {
	return columns{"op": text("mutate"), "table": text(table), "where": list(conditions...), "mutations": list(mutations...)}.term()
}

// mutate changes a row if it is still there and meets the conditions, and else does nothing.
func mutate(table string, row UUID, conditions []term, mutations ...term) term {
	return mutateWhere(table, append(slices.Clip(conditions), clause("_uuid", "==", row.term())), mutations)
}

func mutateBridge(name string, mutations ...term) term {
	return mutateWhere("Bridge", []term{clause("name", "==", text(name))}, mutations)
}

// mutateRoot changes the one row from which all others hang.
func mutateRoot(mutations ...term) term { return mutateWhere(database, nil, mutations) }
