package certs

import (
	"strings"
	"testing"
)

var someToken = Token{Pin: Pin{1, 2}, Secret: [secretSize]byte{3}, Planners: "192.0.2.1:6670,[2001:db8::1]:6670"}

func TestATokenIsReadWholeOrNotAtAll(t *testing.T) {
	text := someToken.Text()
	if read, err := ParseToken(text + "\n"); err != nil || read != someToken {
		t.Fatal(read, err)
	}
	for i := range len(text) - 1 {
		for _, damaged := range []string{text[:i], text[:i] + string(text[i]^1) + text[i+1:]} {
			if _, err := ParseToken(damaged); err == nil {
				t.Errorf("%s passes", damaged)
			}
		}
	}
	if _, err := ParseToken(strings.Replace(text, "1.", "2.", 1)); err == nil || !strings.Contains(err.Error(), "later") {
		t.Errorf("a later version: %v", err)
	}
}

func FuzzParseToken(f *testing.F) {
	f.Add(someToken.Text())
	f.Fuzz(func(t *testing.T, text string) {
		if token, err := ParseToken(text); err == nil {
			if again, err := ParseToken(token.Text()); err != nil || again != token {
				t.Error(token, again, err)
			}
		}
	})
}
