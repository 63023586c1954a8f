package topology

import (
	"cmp"

	"github.com/tinyfib/tinyfib/internal/base/userfile"
)

// sndlibInstance is what both spellings of SNDlib say, as text.
type sndlibInstance struct {
	nodes          []placedNode
	links, demands []sndlibPair
	hasPaths       bool
}

// sndlibPair is a link with its pre-installed capacity, or a demand with its value.
type sndlibPair struct {
	source, target, amount string
	line                   int
}

func (in *sndlibInstance) sketch(file *userfile.File) (*sketch, error) {
	s := newSketch(file)
	if err := s.addPlacedNodes(in.nodes); err != nil {
		return nil, err
	}
	directed := in.listsBothDirections()
	for _, l := range in.links {
		capacity, err := readAmount(file, l.line, "pre-installed capacity", cmp.Or(l.amount, "0"))
		if err != nil {
			return nil, err
		}
		if err := s.addCable(l.source, l.target, cable{capacity: capacity, oneWay: directed, line: l.line}); err != nil {
			return nil, err
		}
	}
	for _, d := range in.demands {
		load, err := readAmount(file, d.line, "demand value", d.amount)
		if err != nil {
			return nil, err
		}
		s.traffic = append(s.traffic, namedDemand{src: d.source, dst: d.target, load: load, line: d.line})
	}
	if in.hasPaths {
		file.Warnf(0, "left out the admissible paths: a demand may take any path")
	}
	return s, nil
}

// listsBothDirections tells arcs from cables, which SNDlib leaves to a separate model file. If only
// some links have an opposite, those are parallel cables.
func (in *sndlibInstance) listsBothDirections() bool {
	count := map[[2]string]int{}
	for _, l := range in.links {
		count[[2]string{l.source, l.target}]++
	}
	for pair, n := range count {
		if count[[2]string{pair[1], pair[0]}] != n {
			return false
		}
	}
	return true
}

func readSNDlibXML(file *userfile.File, root *element) (*sketch, error) {
	var in sndlibInstance
	structure := root.child("networkstructure")
	for _, e := range structure.child("nodes").all("node") {
		at := e.child("coordinates")
		in.nodes = append(in.nodes, placedNode{id: e.attribute("id"), x: at.child("x").text, y: at.child("y").text, line: e.line})
	}
	pair := func(e, amount *element) sndlibPair {
		return sndlibPair{source: e.child("source").text, target: e.child("target").text, amount: amount.text, line: e.line}
	}
	for _, e := range structure.child("links").all("link") {
		in.links = append(in.links, pair(e, e.child("preinstalledmodule").child("capacity")))
	}
	for _, e := range root.child("demands").all("demand") {
		in.demands = append(in.demands, pair(e, e.child("demandvalue")))
		in.hasPaths = in.hasPaths || len(e.child("admissiblepaths").children) > 0
	}
	return in.sketch(file)
}
