// Package members keeps the tokens with which hosts may join, and the keys of those that have.
package members

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"sync"

	"github.com/tinyfib/tinyfib/internal/control/certs"
	"github.com/tinyfib/tinyfib/internal/control/store"
)

// version is that of each stored value. [store.Members] has a [Keys] by the host's name, and [store.Tokens] a [Token]
// by the hash of its secret.
const version = 1

type stored[T Keys | Token] struct {
	Version int `json:"version"`
	Value   T   `json:"value"`
}

// Keys are a host's public keys, each a DER SubjectPublicKeyInfo.
type Keys struct {
	Agent []byte `json:"agent"`
	CNI   []byte `json:"cni"`
}

// Registry is safe for concurrent use. What changes it returns a [store.Change], and takes effect by [Registry.Follow]
// once that is stored. The zero value is empty.
type Registry struct {
	mu     sync.Mutex // guards the rest
	hosts  map[string]Keys
	tokens map[string]Token
	// expected is the host that is being added to the fabric, and admission is what is to be stored with that.
	expected  string
	admission store.Change
}

// Follow takes in a change that has been stored. At the start, that sets the whole state.
func (r *Registry) Follow(change store.Change) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	return errors.Join(update(&r.hosts, change.Set[store.Members]), update(&r.tokens, change.Set[store.Tokens]))
}

func update[T Keys | Token](known *map[string]T, values map[string][]byte) error {
	if *known == nil {
		*known = map[string]T{}
	}
	for key, value := range values {
		if value == nil {
			delete(*known, key)
			continue
		}
		var s stored[T]
		if err := json.Unmarshal(value, &s); err != nil {
			return fmt.Errorf("read the token or joined host %.64q: %w", key, err)
		}
		if s.Version != version {
			return fmt.Errorf("the token or joined host %.64q has version %d, and this tinyfib reads version %d", key, s.Version, version)
		}
		(*known)[key] = s.Value
	}
	return nil
}

func encode[T Keys | Token](value T) []byte {
	data, _ := json.Marshal(stored[T]{Version: version, Value: value}) // plain data
	return data
}

// Has reports whether keys are bound to a host's name.
func (r *Registry) Has(host string) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	_, found := r.hosts[host]
	return found
}

// RoleOf says which of a host's keys this is, or returns "".
func (r *Registry) RoleOf(host string, key []byte) certs.Role {
	r.mu.Lock()
	defer r.mu.Unlock()
	switch keys, found := r.hosts[host]; {
	case found && bytes.Equal(key, keys.Agent):
		return certs.Agent
	case found && bytes.Equal(key, keys.CNI):
		return certs.CNI
	}
	return ""
}

// Admit returns the change that binds keys to a name, and counts a use of the token.
func Admit(host string, keys Keys, token Token) (change store.Change) {
	change.Put(store.Members, host, encode(keys))
	token.Uses--
	if token.Uses > 0 {
		change.Put(store.Tokens, token.Hash, encode(token))
	} else {
		change.Put(store.Tokens, token.Hash, nil)
	}
	return change
}

// Forget returns the change that frees a host's name of its keys.
func Forget(host string) (change store.Change) {
	change.Put(store.Members, host, nil)
	return change
}

// Expect has [Registry.AddAdmission] store an admission together with the first fabric that has the host, so that a
// crash leaves both or neither. One host is expected at a time, until cancel is called.
func (r *Registry) Expect(host string, admission store.Change) (cancel func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.expected, r.admission = host, admission
	return func() { r.Expect("", store.Change{}) }
}

// AddAdmission adds to the change that stores a fabric, if that has the host that is expected.
func (r *Registry) AddAdmission(inFabric func(host string) bool, change *store.Change) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.expected == "" || !inFabric(r.expected) {
		return
	}
	for section, values := range r.admission.Set {
		for key, value := range values {
			change.Put(section, key, value)
		}
	}
}
