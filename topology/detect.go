package topology

import (
	"regexp"
	"strings"

	"github.com/tinyfib/tinyfib/internal/base/lazy"
	"github.com/tinyfib/tinyfib/internal/base/userfile"
)

// syntax is what the start of a file reveals. XML and YAML each carry two formats, which show only
// once the file is parsed.
type syntax uint8

const (
	unknownSyntax syntax = iota
	xmlSyntax
	yamlSyntax
	gmlSyntax
	dotSyntax
	sndlibSyntax
	repetitaGraphSyntax
	repetitaDemandsSyntax
)

// openings match a file from its first word that is not a comment.
var openings = []struct {
	syntax  syntax
	pattern func() *regexp.Regexp
}{
	{xmlSyntax, lazy.Regexp(`^<`)},
	{sndlibSyntax, lazy.Regexp(`(?i)^(\?SNDlib|(meta|nodes|demands)\s*\()`)},
	{repetitaGraphSyntax, lazy.Regexp(`(?i)^nodes[ \t]+\d+\s`)},
	{repetitaDemandsSyntax, lazy.Regexp(`(?i)^demands[ \t]+\d+\s`)},
	{gmlSyntax, lazy.Regexp(`(?i)^(\w+\s+("[^"]*"|[^\s"\[{]+)\s+|#.*\n\s*)*graph\s*\[`)},
	{dotSyntax, lazy.Regexp(`(?i)^(strict\s+)?(di)?graph(\s*["{]|\s+[^{:,;]*\{)`)},
	// A known key at the start of any line, since a title or an unknown key may come first.
	{yamlSyntax, lazy.Regexp(`(?im)\A(---|%YAML|\{)|^\s*["']?(topology|name|` + strings.Join(fabricFileKeys, "|") + `)["']?[ \t]*:`)},
}

func syntaxOf(text string) syntax {
	const enough = 64 << 10
	text = skipComments(text)
	text = text[:min(len(text), enough)]
	for _, o := range openings {
		if o.pattern().MatchString(text) {
			return o.syntax
		}
	}
	return unknownSyntax
}

// skipComments skips space and comments in the styles #, // and /* */.
func skipComments(text string) string {
	for {
		text = strings.TrimLeft(text, " \t\n\f")
		switch {
		case strings.HasPrefix(text, "#"), strings.HasPrefix(text, "//"):
			_, text, _ = strings.Cut(text, "\n")
		case strings.HasPrefix(text, "/*"):
			_, text, _ = strings.Cut(text[2:], "*/")
		default:
			return text
		}
	}
}

// readDraft picks the reader by the file's content.
func readDraft(file *userfile.File) (*draft, error) {
	var (
		s   *sketch
		err error
	)
	switch syntaxOf(file.Text) {
	case yamlSyntax:
		var doc *yamlDoc
		doc, err = parseYAML(file)
		if err != nil {
			return nil, err
		}
		if !isContainerlab(doc) {
			return readFabricFile(doc)
		}
		s, err = readContainerlab(doc)
	case xmlSyntax:
		s, err = readXMLNetwork(file)
	case gmlSyntax:
		s, err = readGML(file)
	case dotSyntax:
		s, err = readDOT(file)
	case sndlibSyntax:
		s, err = readSNDlibNative(file)
	case repetitaGraphSyntax:
		s, err = readRepetitaGraph(file)
	default:
		err = notANetwork(file)
	}
	if err != nil {
		return nil, err
	}
	return s.draft()
}

func readXMLNetwork(file *userfile.File) (*sketch, error) {
	root, err := parseXML(file)
	switch {
	case err != nil:
		return nil, err
	case root.name == "graphml":
		return readGraphML(file, root)
	case root.name == "network":
		return readSNDlibXML(file, root)
	}
	return nil, file.Errorf(root.line, "the XML starts with <%.40s>: a network starts with <graphml> (GraphML) or <network> (SNDlib)", root.name)
}

func notANetwork(file *userfile.File) error {
	if skipComments(file.Text) == "" {
		return file.Errorf(0, "the file is empty")
	}
	if _, err := file.Table(demandColumns...); err == nil || syntaxOf(file.Text) == repetitaDemandsSyntax {
		return file.Errorf(0, "the file holds demands, not a network: pass it with --demands")
	}
	return file.Errorf(1, "the format is not known: give a fabric file (\"version: 1\"), GraphML, GML, SNDlib, REPETITA, Graphviz or containerlab")
}
