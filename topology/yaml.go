package topology

import (
	"errors"
	"io"
	"slices"
	"strconv"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/tinyfib/tinyfib/internal/base/lazy"
	"github.com/tinyfib/tinyfib/internal/base/userfile"
	"github.com/tinyfib/tinyfib/internal/base/wording"
)

// maxAliasValues bounds what aliases may add to a document, since a few lines can stand for billions of values.
const maxAliasValues = 1_000_000

// yamlDoc reads typed values from a YAML tree. It keeps the first fault and then goes on with zero
// values, so that a reader checks for errors once and not after each field.
type yamlDoc struct {
	file *userfile.File
	root *yaml.Node
	err  error
	// bangs has the places of the file's exclamation marks, once they are asked for.
	bangs map[yamlPlace]bool
}

type yamlPlace struct{ line, column int }

func parseYAML(file *userfile.File) (*yamlDoc, error) {
	// The library builds the whole tree before it can be measured, so estimate its size first.
	values := 0
	for _, mark := range [...]string{",", "[", "{", ": ", ":\n", `":`, "- ", "-\n", "?"} {
		values += strings.Count(file.Text, mark)
	}
	if values > maxValues {
		return nil, file.Errorf(0, "the file has more than %d values, which is the limit", maxValues)
	}
	doc := &yamlDoc{file: file}
	for decoder := yaml.NewDecoder(strings.NewReader(file.Text)); ; {
		var document yaml.Node
		if err := decoder.Decode(&document); errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return nil, yamlSyntaxError(file, err)
		}
		if len(document.Content) == 0 || isNull(document.Content[0]) {
			continue
		}
		if doc.root != nil {
			return nil, file.Errorf(document.Line, "a second YAML document starts here: keep one in each file")
		}
		doc.root = document.Content[0]
	}
	if doc.root == nil {
		return nil, file.Errorf(0, "the file is empty")
	}
	budget := maxAliasValues
	doc.measure(doc.root, 0, 0, &budget)
	return doc, doc.err
}

var (
	yamlErrorShape = lazy.Regexp(`(?s)^yaml: (?:line (\d+): )?(.*)`)
	unknownAnchor  = lazy.Regexp(`^unknown anchor '(.*)'`)
)

func yamlSyntaxError(file *userfile.File, err error) error {
	line, cause := 0, err.Error()
	if match := yamlErrorShape().FindStringSubmatch(cause); match != nil {
		line, _ = strconv.Atoi(match[1])
		cause = match[2]
	}
	// The library names no line for an unknown anchor, nor for a fault on the first line.
	if match := unknownAnchor().FindStringSubmatch(cause); match != nil {
		before, _, _ := strings.Cut(file.Text, "*"+match[1])
		return file.Errorf(1+strings.Count(before, "\n"), "alias *%.40s has no anchor: mark a value above with &%.40[1]s", match[1])
	}
	line = max(line, 1)
	if strings.HasPrefix(file.Text, "```") || strings.Contains(file.Text, "\n```") {
		return file.Errorf(line, "not valid YAML: %s; remove the lines with ```, which are Markdown's", cause)
	}
	if strings.Contains(file.Text, "{{") {
		return file.Errorf(line, "not valid YAML: %s; if the file is a template, render it first", cause)
	}
	return file.Errorf(line, "not valid YAML: %s; check the brackets, quotes and indentation (spaces, not tabs) from here on", cause)
}

// measure enforces the limits on depth and aliases. aliasLine is 0 outside an alias. An alias that
// contains itself runs into the limit on depth.
func (y *yamlDoc) measure(n *yaml.Node, depth, aliasLine int, budget *int) {
	if aliasLine != 0 {
		*budget -= 1 + len(n.Value)/256 // a long text costs its readers as much as many short ones
	}
	switch {
	case y.err != nil:
	case depth > maxDepth:
		y.failf(n, "values are nested more than %d deep, which is the limit", maxDepth)
	case *budget < 0:
		y.err = y.file.Errorf(aliasLine, "aliases stand for more than %d values, which is the limit", maxAliasValues)
	case n.Kind == yaml.AliasNode:
		y.measure(n.Alias, depth+1, max(aliasLine, n.Line), budget)
	default:
		for _, child := range n.Content {
			y.measure(child, depth+1, aliasLine, budget)
		}
	}
}

func (y *yamlDoc) failf(at *yaml.Node, format string, args ...any) {
	if y.err == nil {
		y.err = y.file.Errorf(at.Line, format, args...)
	}
}

// target follows an alias.
func target(n *yaml.Node) *yaml.Node {
	if n != nil && n.Kind == yaml.AliasNode {
		return n.Alias
	}
	return n
}

func isNull(n *yaml.Node) bool {
	n = target(n)
	return n == nil || n.Kind == yaml.ScalarNode && n.Tag == "!!null"
}

func isKind(n *yaml.Node, kind yaml.Kind) bool { return n != nil && target(n).Kind == kind }

// isTagged reports whether a value starts with "!". A person may mean "not" by it, and the library
// keeps no sign of one that stands alone.
func (y *yamlDoc) isTagged(n *yaml.Node) bool {
	if y.bangs == nil {
		y.bangs = map[yamlPlace]bool{}
		at := yamlPlace{line: 1}
		for _, c := range y.file.Text {
			at.column++
			switch c {
			case '\n', '\u0085', '\u2028', '\u2029':
				at = yamlPlace{line: at.line + 1}
			case '!':
				y.bangs[at] = true
			}
		}
	}
	n = target(n)
	return n.Style&yaml.TaggedStyle != 0 || y.bangs[yamlPlace{n.Line, n.Column}]
}

// text returns a scalar as it is written, so that the name 007 stays 007. It is "" for no value.
func (y *yamlDoc) text(n *yaml.Node, what string) string {
	if isNull(n) {
		return ""
	}
	if !isKind(n, yaml.ScalarNode) {
		y.failf(n, "%s must be a single value, not a list or a mapping", what)
	}
	return strings.TrimSpace(target(n).Value)
}

func (y *yamlDoc) list(n *yaml.Node, what string) []*yaml.Node {
	if isNull(n) {
		return nil
	}
	if !isKind(n, yaml.SequenceNode) {
		y.failf(n, "%s must be a list: start each entry with \"- \", or write [a, b]", what)
		return nil
	}
	return target(n).Content
}

type yamlPair struct{ key, value *yaml.Node }

// pairs returns a mapping's own entries in order, then those that it merges in with "<<".
func (y *yamlDoc) pairs(n *yaml.Node, what string) []yamlPair {
	if isNull(n) {
		return nil
	}
	if !isKind(n, yaml.MappingNode) {
		y.failf(n, "%s must be a mapping: write key: value", what)
		return nil
	}
	var own, merged []yamlPair
	seen := map[string]bool{}
	for entry := range slices.Chunk(target(n).Content, 2) {
		key, value := target(entry[0]), entry[1]
		switch {
		case key.Tag == "!!merge" && isKind(value, yaml.SequenceNode):
			for _, source := range target(value).Content {
				merged = append(merged, y.pairs(source, "what << merges")...)
			}
		case key.Tag == "!!merge":
			merged = append(merged, y.pairs(value, "what << merges")...)
		case key.Kind != yaml.ScalarNode:
			y.failf(key, "a key of %s must be a single word; if the file is a template, render it first", what)
		case seen[key.Value]:
			y.failf(key, "key %.140q appears twice in %s: keep one", key.Value, what)
		default:
			seen[key.Value] = true
			own = append(own, yamlPair{key, value})
		}
	}
	for _, p := range merged {
		if !seen[p.key.Value] {
			seen[p.key.Value] = true
			own = append(own, p)
		}
	}
	return own
}

// yamlFields are the values of a mapping, by key in lower case.
type yamlFields map[string]*yaml.Node

// fields reads a mapping. If any keys are given, no others are allowed.
func (y *yamlDoc) fields(n *yaml.Node, what string, keys ...string) yamlFields {
	fields := yamlFields{}
	for _, p := range y.pairs(n, what) {
		key := strings.ToLower(strings.TrimSpace(p.key.Value))
		if len(keys) > 0 && !slices.Contains(keys, key) && y.err == nil {
			y.failf(p.key, "unknown key %.140q in %s: %s", p.key.Value, what,
				wording.Suggest(key, slices.Values(keys), "the keys are "+strings.Join(keys, ", ")))
		}
		if fields[key] != nil {
			y.failf(p.key, "key %.140q appears twice in %s: keep one", key, what)
		}
		fields[key] = p.value
	}
	return fields
}
