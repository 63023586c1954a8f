package topology

import (
	"strings"

	"github.com/tinyfib/tinyfib/internal/base/lazy"
)

// dotWord is wider than Graphviz's, which has no hyphens or dots; cabling files do have them.
var dotWord = lazy.Regexp(`^-?[\w.\x{80}-\x{10FFFF}]+([-/][\w.\x{80}-\x{10FFFF}]+)*`)

func (p *dotParser) keyword(word string) bool {
	p.skip()
	if len(p.rest) < len(word) || !strings.EqualFold(p.rest[:len(word)], word) || len(dotWord().FindString(p.rest)) != len(word) {
		return false
	}
	p.take(len(word))
	return true
}

// id reads a word, quoted strings joined by +, or HTML in angle brackets.
func (p *dotParser) id(what string) (string, error) {
	switch {
	case p.sees(`"`):
		return p.quoted()
	case p.sees("<"):
		depth := 0
		for i := range len(p.rest) {
			switch p.rest[i] {
			case '<':
				depth++
			case '>':
				depth--
				if depth == 0 {
					return p.take(i + 1)[1:i], nil
				}
			}
		}
		return "", p.file.Errorf(p.line, "the < here is never closed: add the closing >")
	}
	if word := dotWord().FindString(p.rest); word != "" {
		return p.take(len(word)), nil
	}
	return "", p.expected(what)
}

var dotEscapes = strings.NewReplacer(`\"`, `"`, "\\\n", "", `\\`, `\\`)

func (p *dotParser) quoted() (string, error) {
	var text strings.Builder
	for more := true; more; more = p.accept("+") {
		if !p.accept(`"`) {
			return "", p.expected("a string after +")
		}
		end := 0
		for ; end < len(p.rest) && p.rest[end] != '"'; end++ {
			if p.rest[end] == '\\' {
				end++
			}
		}
		if end >= len(p.rest) {
			return "", p.file.Errorf(p.line, "the string that starts here is never closed: add the closing quote")
		}
		text.WriteString(dotEscapes.Replace(p.take(end + 1)[:end]))
	}
	return strings.TrimSpace(text.String()), nil
}
