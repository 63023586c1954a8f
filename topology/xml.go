package topology

import (
	"encoding/xml"
	"errors"
	"io"
	"strings"

	"github.com/tinyfib/tinyfib/internal/base/userfile"
	"github.com/tinyfib/tinyfib/internal/base/wording"
)

// element is a node of an XML or GML document. Names are in lower case, without a namespace.
type element struct {
	name       string
	text       string
	attributes []xml.Attr
	children   []*element
	line       int
}

func (e *element) attribute(name string) string {
	for _, a := range e.attributes {
		if strings.EqualFold(a.Name.Local, name) {
			return strings.TrimSpace(a.Value)
		}
	}
	return ""
}

// all returns the children with this name.
func (e *element) all(name string) []*element {
	var found []*element
	for _, c := range e.children {
		if c.name == name {
			found = append(found, c)
		}
	}
	return found
}

// child returns the first child with this name, or an empty element, so that calls can be chained.
func (e *element) child(name string) *element {
	for _, c := range e.children {
		if c.name == name {
			return c
		}
	}
	return &element{line: e.line}
}

// parseXML returns the root element. The decoder never expands entities that the file declares.
func parseXML(file *userfile.File) (*element, error) {
	if err := checkElements(file, strings.Count(file.Text, "<")-strings.Count(file.Text, "</")); err != nil {
		return nil, err
	}
	decoder := xml.NewDecoder(strings.NewReader(file.Text))
	decoder.Entity = xml.HTMLEntity
	decoder.CharsetReader = func(_ string, decoded io.Reader) (io.Reader, error) { return decoded, nil }
	type openElement struct {
		*element
		content []byte
	}
	document := &element{}
	stack := []openElement{{element: document}}
	for {
		line, _ := decoder.InputPos()
		token, err := decoder.Token()
		if errors.Is(err, io.EOF) {
			break
		}
		if syntax, ok := errors.AsType[*xml.SyntaxError](err); ok {
			return nil, file.Errorf(syntax.Line, "not valid XML: %.200s; check that the file is complete", syntax.Msg)
		} else if err != nil {
			return nil, file.Errorf(line, "not valid XML: %w", err)
		}
		top := &stack[len(stack)-1]
		switch t := token.(type) {
		case xml.StartElement:
			if err := checkDepth(file, line, len(stack)); err != nil {
				return nil, err
			}
			e := &element{name: strings.ToLower(t.Name.Local), attributes: t.Attr, line: line}
			top.children = append(top.children, e)
			stack = append(stack, openElement{element: e})
		case xml.CharData:
			top.content = append(top.content, t...)
		case xml.EndElement:
			top.text = strings.TrimSpace(string(top.content))
			stack = stack[:len(stack)-1]
		}
	}
	if len(document.children) != 1 {
		return nil, file.Errorf(0, "not valid XML: the file has %s, and needs one", wording.Counted(len(document.children), "root element"))
	}
	return document.children[0], nil
}
