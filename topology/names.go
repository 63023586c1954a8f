package topology

import (
	"fmt"
	"strconv"
	"strings"
	"unicode"

	"golang.org/x/text/unicode/norm"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/base/lazy"
	"github.com/tinyfib/tinyfib/internal/model/guest"
)

// maxStem leaves room for the suffixes that make a name unique, within the model's 128 bytes.
const maxStem = 100

// nameSet holds the names that are in use.
type nameSet map[string]bool

// claim takes the name, or a variation of it if it is in use or too long.
func (taken nameSet) claim(name string) string {
	candidate := name
	if !fabric.ValidName(candidate) {
		candidate = markedName(name)
	}
	for stem, n := candidate[:min(len(candidate), maxStem+10)], 2; taken[candidate]; n++ {
		candidate = stem + "-" + strconv.Itoa(n)
	}
	taken[candidate] = true
	return candidate
}

var (
	unsafeRun = lazy.Regexp(`[^A-Za-z0-9._-]+`)
	// These letters are not a plain letter with an accent, so decomposing leaves them as they are.
	plainLetters = strings.NewReplacer("ß", "ss", "æ", "ae", "Æ", "AE", "œ", "oe", "Œ", "OE", "ø", "o", "Ø", "O",
		"ł", "l", "Ł", "L", "đ", "d", "Đ", "D", "ð", "d", "þ", "th", "Þ", "Th", "ı", "i")
)

// safeName returns a valid name as it is, and turns "São Paulo" into "Sao_Paulo". It returns ""
// when nothing is left.
func safeName(spelling string) string {
	if fabric.ValidName(spelling) {
		return spelling
	}
	plain := strings.Map(func(r rune) rune {
		if unicode.Is(unicode.Mn, r) {
			return -1
		}
		return r
	}, plainLetters.Replace(norm.NFKD.String(spelling)))
	plain = strings.Trim(unsafeRun().ReplaceAllString(plain, "_"), "._-")
	return plain[:min(len(plain), maxStem)]
}

// markedName is the name of a spelling whose safe form is empty or shared with another spelling.
// It depends on the spelling alone, so a demand file can still use the original.
func markedName(spelling string) string {
	stem := safeName(spelling)
	if stem == "" {
		stem = "node"
	}
	return fmt.Sprintf("%.*s-%06x", maxStem, stem, guest.Digest(norm.NFC.String(spelling))>>8)
}

// uniqueNames returns a distinct, valid name for each spelling. One that is valid and unique stays.
func uniqueNames(spellings []string) []string {
	count := map[string]int{}
	rivals := map[string]int{} // for a safe form, how many different spellings have it
	for _, s := range spellings {
		count[s]++
		if count[s] == 1 {
			rivals[safeName(s)]++
		}
	}
	names := make([]string, len(spellings))
	taken := nameSet{}
	stemOf := func(s string) string {
		if safe := safeName(s); safe == s || safe != "" && rivals[safe] == 1 {
			return safe
		}
		return markedName(s)
	}
	// Single spellings go first, so that the numbered forms of repeated ones give way to them.
	for i, s := range spellings {
		if count[s] == 1 && fabric.ValidName(s) {
			names[i] = taken.claim(s)
		}
	}
	for i, s := range spellings {
		if count[s] == 1 && names[i] == "" {
			names[i] = taken.claim(stemOf(s))
		}
	}
	seen := map[string]int{}
	for i, s := range spellings {
		if names[i] == "" {
			seen[s]++
			names[i] = taken.claim(stemOf(s) + "-" + strconv.Itoa(seen[s]))
		}
	}
	return names
}

// safeInterface turns "Ethernet1/3" into "Ethernet1-3". A long name loses the end of its leading
// word, since the numbers are what tell ports apart. It returns "" when no valid name is left.
func safeInterface(spelling string) string {
	name := strings.Trim(unsafeRun().ReplaceAllString(spelling, "-"), "-")
	if excess := len(name) - fabric.MaxInterfaceLength; excess > 0 {
		word := strings.IndexAny(name, "0123456789")
		if word > excess {
			name = name[:word-excess] + name[word:]
		} else {
			name = strings.TrimLeft(name[excess:], "-")
		}
	}
	if !fabric.ValidInterface(name) {
		return ""
	}
	return name
}
