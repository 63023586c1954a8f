package certs

import (
	"bytes"
	"crypto/sha256"
	"encoding/base64"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"slices"
	"strings"
)

const (
	tokenFamily = "tinyfib"
	tokenPrefix = tokenFamily + "1."
	secretSize  = 16
)

// Token is all that a host needs to join. Its text is [tokenPrefix], and then in base 64 the pin, the secret, the
// planners and a checksum.
type Token struct {
	Pin    Pin
	Secret [secretSize]byte
	// Planners are HOST:PORT, separated by commas.
	Planners string
}

// Text returns one word that a shell leaves as it is.
func (t Token) Text() string {
	data := slices.Concat(t.Pin[:], t.Secret[:], []byte(t.Planners))
	return tokenPrefix + base64.RawURLEncoding.EncodeToString(binary.BigEndian.AppendUint32(data, crc32.ChecksumIEEE(data)))
}

// ParseToken reads what [Token.Text] has written. Its errors do not repeat the text, which is a secret.
func ParseToken(text string) (t Token, err error) {
	text = strings.TrimSpace(text)
	encoded, known := strings.CutPrefix(text, tokenPrefix)
	if !known && strings.HasPrefix(text, tokenFamily) && strings.Contains(text, ".") {
		return t, errors.New("the token is from a later tinyfib: upgrade this one")
	} else if !known {
		return t, errors.New("that is no token, as it does not begin with " + tokenPrefix + " Get one with `tinyfib token create` on the planner's host")
	}
	data, err := base64.RawURLEncoding.DecodeString(encoded)
	end := len(data) - crc32.Size
	if err != nil || end <= sha256.Size+secretSize || crc32.ChecksumIEEE(data[:end]) != binary.BigEndian.Uint32(data[end:]) {
		return t, errors.New("the token is cut short or mistyped: copy it again")
	}
	fields := bytes.NewBuffer(data[:end])
	copy(t.Pin[:], fields.Next(sha256.Size))
	copy(t.Secret[:], fields.Next(secretSize))
	t.Planners = fields.String()
	return t, nil
}
