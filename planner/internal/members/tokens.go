package members

import (
	"cmp"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/tinyfib/tinyfib/internal/control/store"
)

const (
	mostTokens = 4096
	idLength   = 12
)

// Token is what the planner keeps of one. Its secret is random, so a plain hash hides it.
type Token struct {
	Hash    string    `json:"hash"`
	Expires time.Time `json:"expires"`
	// Uses is how many more hosts may join with it.
	Uses   uint32 `json:"uses"`
	Host   string `json:"host,omitempty"`
	Switch string `json:"switch,omitempty"`
}

// Hash returns that of a token's secret.
func Hash(secret []byte) string {
	sum := sha256.Sum256(secret)
	return hex.EncodeToString(sum[:])
}

// ID names the token to an operator.
func (t Token) ID() string { return t.Hash[:min(idLength, len(t.Hash))] }

func (t Token) expired() bool { return time.Now().After(t.Expires) }

// Find returns the token with a secret, if it still works.
func (r *Registry) Find(secret []byte) (Token, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	const remedy = "get another with `tinyfib token create` on the planner's host"
	token, found := r.tokens[Hash(secret)]
	if !found {
		return token, errors.New("the token is used up, revoked or expired: " + remedy)
	}
	if token.expired() {
		return token, fmt.Errorf("the token expired at %s: %s", token.Expires.UTC().Format(time.RFC3339), remedy)
	}
	return token, nil
}

// Tokens returns those that still work, with the first to expire first.
func (r *Registry) Tokens() []Token {
	r.mu.Lock()
	defer r.mu.Unlock()
	tokens := slices.SortedFunc(maps.Values(r.tokens), func(a, b Token) int { return cmp.Or(a.Expires.Compare(b.Expires), cmp.Compare(a.Hash, b.Hash)) })
	return slices.DeleteFunc(tokens, Token.expired)
}

// Add returns the change that stores a token, and deletes those that have expired.
func (r *Registry) Add(token Token) (change store.Change, err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for hash, old := range r.tokens {
		if old.expired() {
			change.Put(store.Tokens, hash, nil)
		}
	}
	if len(r.tokens)-len(change.Set[store.Tokens]) >= mostTokens {
		return change, fmt.Errorf("there are %d tokens, which is the limit: revoke some, or let one serve many hosts with --uses", mostTokens)
	}
	change.Put(store.Tokens, token.Hash, encode(token))
	return change, nil
}

// Revoke returns the change that deletes a token.
func (r *Registry) Revoke(id string) (change store.Change, err error) {
	for _, token := range r.Tokens() {
		if token.ID() == id {
			change.Put(store.Tokens, token.Hash, nil)
		}
	}
	if change.Set == nil {
		err = errors.New("no token that still works has that id: `tinyfib token list` shows the ids")
	}
	return change, err
}
