// Package web shows a fabric on one HTML page: a plan as a file, and a running fabric live. The server draws all
// of it, and a short script only adds tooltips and refreshes. The page fetches nothing from elsewhere.
package web

import (
	"crypto/sha256"
	_ "embed"
	"encoding/base64"
	"fmt"
	"html/template"
	"io"
	"strings"
	"sync"
)

var (
	//go:embed page.html
	pageText string
	//go:embed page.css
	style string
	//go:embed page.js
	script string

	// The template escapes every name for its place. The policy stands behind that: no other script or style can run.
	pageTemplate = sync.OnceValue(func() *template.Template {
		return template.Must(template.New("page").Funcs(template.FuncMap{
			"style": func() template.CSS { return template.CSS(style) }, "script": func() template.JS { return template.JS(script) },
			"policy": policy, "parts": func(rule string) []string { return strings.SplitAfter(rule, ",") },
		}).Parse(pageText))
	})
	policy = sync.OnceValue(func() string {
		hash := func(text string) string {
			sum := sha256.Sum256([]byte(text))
			return base64.StdEncoding.EncodeToString(sum[:])
		}
		return fmt.Sprintf("default-src 'none'; style-src 'sha256-%s'; script-src 'sha256-%s'; connect-src 'self'; img-src data:; form-action 'self'; base-uri 'none'",
			hash(style), hash(script))
	})
)

// tone is a class of the style sheet.
type tone string

const (
	plain tone = ""
	good  tone = "good"
	warn  tone = "warn"
	bad   tone = "bad"
)

type page struct {
	Title, Subtitle string
	Notices         []notice
	Stats           []stat
	Figure          *figure
	// Picker is set on the live page.
	Picker *picker
	Path   *path
	Panels []panel
}

func (p page) write(w io.Writer) error { return pageTemplate().Execute(w, p) }

type notice struct {
	Tone tone
	Text string
}

type stat struct {
	Name, Value, Detail string
	Tone                tone
}

// panel is a table with a heading.
type panel struct {
	ID, Title, Note string
	Wide            bool
	Head            []cell
	// More is shown on request.
	Rows, More [][]cell
	// LeftOut counts the rows past those.
	LeftOut int
}

const (
	shownRows = 12
	mostRows  = 1000
)

// fill takes the rows that fit. It makes no others.
func (p panel) fill(count int, row func(i int) []cell) panel {
	shown := shownRows
	if count <= shownRows+2 {
		shown = count
	}
	for i := range min(count, mostRows) {
		if i < shown {
			p.Rows = append(p.Rows, row(i))
		} else {
			p.More = append(p.More, row(i))
		}
	}
	p.LeftOut = max(count-mostRows, 0)
	return p
}

type cell struct {
	Text   string
	Tone   tone
	Number bool
	// Bar is the filled part of a bar, in percent. It is empty in a cell without one.
	Bar string
	// Rest is shown when the text is clicked.
	Rest string
}

func text(s string) cell   { return cell{Text: s} }
func number(s string) cell { return cell{Text: s, Number: true} }

func bar(share float64, t tone) cell {
	return cell{Bar: fmt.Sprintf("%.1f%%", 100*min(share, 1)), Tone: t}
}
