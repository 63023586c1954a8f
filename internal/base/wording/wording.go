// Package wording has the turns of phrase that messages share: counts, shortened lists, and
// Suggestions for a misspelt name.
package wording

import (
	"fmt"
	"iter"
	"strconv"
	"strings"
)

// SomeOf lists the first few items, so that a warning stays one line however much it covers.
func SomeOf(items []string) string {
	const shown = 3
	if len(items) <= shown {
		return strings.Join(items, ", ")
	}
	return fmt.Sprintf("%s and %d more", strings.Join(items[:shown], ", "), len(items)-shown)
}

// Counted returns "1 link" or "2 links".
func Counted(n int, noun string) string { return fmt.Sprint(n, " ", Plural(n, noun)) }

// Plural returns the form of a noun that goes with a number.
func Plural(n int, noun string) string {
	switch {
	case n == 1:
		return noun
	case strings.HasSuffix(noun, "ch"):
		return noun + "es"
	}
	return noun + "s"
}

// Printable spells out, as Go would, whatever in a text a terminal might obey.
func Printable(text string) string { return escape(text, "") }

// PrintableLines is [Printable] for a text that has lines and tabs of its own.
func PrintableLines(text string) string { return escape(text, "\n\t") }

func escape(text, kept string) string {
	var out strings.Builder
	for _, r := range text { // an invalid byte comes as U+FFFD
		if strconv.IsPrint(r) || strings.ContainsRune(kept, r) {
			out.WriteRune(r)
		} else {
			out.WriteString(strings.Trim(strconv.QuoteRune(r), "'"))
		}
	}
	return out.String()
}

// Suggest asks whether the closest candidate was meant, or returns the advice if none is close.
func Suggest(word string, candidates iter.Seq[string], advice string) string {
	best, least := "", min(2, (len(word)+1)/3)
	lower := strings.ToLower(word)
	for c := range candidates {
		if max(len(c)-len(word), len(word)-len(c)) > least {
			continue
		}
		// Ties go to the smaller name, because the candidates may come from a map.
		if d := editDistance(lower, strings.ToLower(c)); d < least || d == least && (best == "" || c < best) {
			best, least = c, d
		}
	}
	if best == "" {
		return advice
	}
	return fmt.Sprintf("did you mean %q?", best)
}

// editDistance counts insertions, deletions, changes and swaps of neighbours.
func editDistance(a, b string) int {
	older, previous, row := make([]int, len(b)+1), make([]int, len(b)+1), make([]int, len(b)+1)
	for j := range previous {
		previous[j] = j
	}
	for i := range len(a) {
		row[0] = i + 1
		for j := range len(b) {
			change := previous[j]
			if a[i] != b[j] {
				change++
			}
			row[j+1] = min(change, row[j]+1, previous[j+1]+1)
			if i > 0 && j > 0 && a[i] == b[j-1] && a[i-1] == b[j] {
				row[j+1] = min(row[j+1], older[j-1]+1)
			}
		}
		older, previous, row = previous, row, older
	}
	return previous[len(b)]
}
