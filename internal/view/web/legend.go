package web

import (
	"fmt"
	"strings"
)

type legend struct {
	Name string
	Keys []key
}

type key struct {
	Class, Text string
	Line        bool
}

// legends explain what a figure has.
func (s *scene) legends(f *figure) (legends []legend) {
	used := map[key]bool{}
	for _, l := range f.Lines {
		for class := range strings.FieldsSeq(l.Class) {
			used[key{Class: class, Line: true}] = true
		}
	}
	for _, drawn := range f.Shapes {
		for class := range strings.FieldsSeq(drawn.Class) {
			used[key{Class: class}] = true
		}
	}
	add := func(name, prefix, low, high string, isLine bool, others ...key) {
		l := legend{Name: name}
		for step := 0; high != "" && step <= shades; step++ {
			l.Keys = append(l.Keys, key{Class: fmt.Sprint(prefix, step), Line: isLine})
		}
		if high != "" {
			l.Name, l.Keys[shades].Text = name+" "+low, high
		}
		for _, other := range others {
			other.Line = isLine
			if used[key{Class: other.Class, Line: isLine}] {
				l.Keys = append(l.Keys, other)
			}
		}
		if len(l.Keys) > 0 {
			legends = append(legends, l)
		}
	}
	var fullTable, fullLink string
	if s.limited {
		fullTable = "its limit"
	} else if s.rules != nil {
		fullTable = counted(s.largestTable, "rule")
	}
	if s.load.ofCapacity {
		fullLink = "its capacity"
	} else if s.load.full > 0 {
		fullLink = s.load.format(s.load.full)
	}
	over := percent(nearlyFull) + " or more"
	add("Table:", "fill", "empty", fullTable, false, key{Class: string(warn), Text: over}, key{Class: string(bad), Text: "too small"}, key{Class: "faulty", Text: "has a fault"})
	add("Link:", "load", "idle", fullLink, true, key{Class: string(warn), Text: over}, key{Class: string(bad), Text: "overloaded"},
		key{Class: "asleep", Text: "asleep"}, key{Class: "link-fault", Text: "down, silent or flapping"})
	add("Dot:", "", "", "", false, key{Class: "bare", Text: "bare-metal endpoints"})
	return legends
}
