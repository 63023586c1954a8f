package topology

import (
	"cmp"
	"strings"

	"github.com/tinyfib/tinyfib/internal/base/userfile"
)

// sndlibParser reads the native format: sections of entries, in parentheses.
type sndlibParser struct {
	scanner
	sndlibInstance
}

func readSNDlibNative(file *userfile.File) (*sketch, error) {
	p := &sndlibParser{scanner: newScanner(file)}
	if p.accept("?") {
		header := strings.ToLower(p.restOfLine())
		if strings.Contains(header, "model") || strings.Contains(header, "solution") {
			return nil, file.Errorf(p.line, "this is an SNDlib model or solution: give the file of type network")
		}
	}
	sections := map[string]func() error{"meta": p.meta, "nodes": p.node, "links": p.link, "demands": p.demand, "admissible_paths": p.paths}
	for !p.atEnd() {
		name := p.word("(")
		entry, known := sections[strings.ToLower(name)]
		if !known {
			return nil, file.Errorf(p.line, "there is no section %.40q: they are META, NODES, LINKS, DEMANDS and ADMISSIBLE_PATHS", name)
		}
		if !p.accept("(") {
			return nil, p.expected("( after " + name)
		}
		for !p.accept(")") {
			if p.atEnd() {
				return nil, p.expected("the ) that closes " + name)
			}
			if err := cmp.Or(entry(), checkCounts(file, len(p.nodes), len(p.links))); err != nil {
				return nil, err
			}
		}
	}
	return p.sketch(file)
}

func (p *sndlibParser) restOfLine() string {
	line, _, _ := strings.Cut(p.rest, "\n")
	return p.take(len(line))
}

// meta skips a line of free text, which may have parentheses of its own.
func (p *sndlibParser) meta() error {
	p.restOfLine()
	return nil
}

// words reads the words of an entry, following a pattern in which "_" is a word.
func (p *sndlibParser) words(pattern, form string) ([]string, error) {
	var words []string
	for _, part := range pattern {
		if part == '_' {
			if word := p.word("()"); word != "" {
				words = append(words, word)
				continue
			}
		} else if p.accept(string(part)) {
			continue
		}
		return nil, p.expected(form)
	}
	return words, nil
}

func (p *sndlibParser) node() error {
	const form = "a node, as in NAME ( LONGITUDE LATITUDE )"
	n := placedNode{id: p.word("()"), line: p.line}
	if p.sees("(") {
		at, err := p.words("(__)", form)
		if err != nil {
			return err
		}
		n.x, n.y = at[0], at[1]
	}
	p.nodes = append(p.nodes, n)
	return nil
}

func (p *sndlibParser) link() error {
	line := p.line
	words, err := p.words("_(__)____(", "a link, as in NAME ( SOURCE TARGET ) CAPACITY COST COST COST ( MODULES )")
	if err != nil {
		return err
	}
	p.links = append(p.links, sndlibPair{source: words[1], target: words[2], amount: words[3], line: line})
	return p.skipToClose(1)
}

func (p *sndlibParser) demand() error {
	const form = "a demand, as in NAME ( SOURCE TARGET ) ROUTING_UNIT VALUE MAX_PATH_LENGTH"
	line := p.line
	words, err := p.words("_(__)___", form)
	if err != nil {
		return err
	}
	// A missing number would shift the others, and the last word would be the next demand's name.
	if _, isNumber := parseAmount(words[5]); !isNumber && !strings.EqualFold(words[5], "unlimited") {
		return p.file.Errorf(line, "expected %s", form)
	}
	p.demands = append(p.demands, sndlibPair{source: words[1], target: words[2], amount: words[4], line: line})
	return nil
}

func (p *sndlibParser) paths() error {
	p.hasPaths = true
	if _, err := p.words("_(", "a demand's paths, as in DEMAND ( PATH ( LINKS ) )"); err != nil {
		return err
	}
	return p.skipToClose(maxDepth)
}

// skipToClose passes over what is inside an open parenthesis, nested at most this deep.
func (p *sndlibParser) skipToClose(deepest int) error {
	for depth := 1; depth > 0; {
		switch {
		case p.accept(")"):
			depth--
		case depth < deepest && p.accept("("):
			depth++
		case p.word("()") == "":
			return p.expected(")")
		}
	}
	return nil
}
