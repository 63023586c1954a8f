package topology

import (
	"cmp"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/base/wording"
)

// outsideEnds are containerlab's names for link ends that are not on a node of the lab.
var outsideEnds = []string{"host", "mgmt-net", "macvlan"}

func isContainerlab(doc *yamlDoc) bool {
	return isKind(doc.root, yaml.MappingNode) && doc.fields(doc.root, "the file")["topology"] != nil
}

// readContainerlab reads nodes and links, and ignores the many keys about running containers.
func readContainerlab(doc *yamlDoc) (*sketch, error) {
	s := newSketch(doc.file)
	topology := doc.fields(doc.fields(doc.root, "the file")["topology"], "topology")
	defaults := doc.fields(topology["defaults"], "defaults")
	groupKinds := map[string]string{}
	for _, group := range doc.pairs(topology["groups"], "groups") {
		groupKinds[group.key.Value] = doc.text(doc.fields(group.value, "a group")["kind"], "kind")
	}
	var linux []string
	for _, entry := range doc.pairs(topology["nodes"], "nodes") {
		fields := doc.fields(entry.value, "a node")
		group := cmp.Or(doc.text(fields["group"], "group"), doc.text(defaults["group"], "group"))
		kind := cmp.Or(doc.text(fields["kind"], "kind"), groupKinds[group], doc.text(defaults["kind"], "kind"))
		node := sketchNode{id: entry.key.Value, line: entry.key.Line}
		if strings.EqualFold(kind, "linux") {
			node.role = fabric.Host
			linux = append(linux, node.id)
		}
		if err := cmp.Or(doc.err, s.addNode(node)); err != nil {
			return nil, err
		}
	}
	if len(linux) > 0 {
		doc.file.Warnf(0, "nodes of kind linux are read as hosts, and all others as switches: %s", wording.SomeOf(linux))
	}
	var outside []int
	for _, n := range doc.list(topology["links"], "links") {
		ends := containerlabEnds(doc, n)
		if doc.err != nil {
			break
		}
		if ends == nil || slices.ContainsFunc(ends, func(e containerlabEnd) bool {
			_, declared := s.byID[e.node]
			return !declared && slices.Contains(outsideEnds, e.node)
		}) {
			outside = append(outside, n.Line)
			continue
		}
		c := cable{a: plug{port: ends[0].port}, b: plug{port: ends[1].port}, line: n.Line}
		if err := s.addCable(ends[0].node, ends[1].node, c); err != nil {
			return nil, err
		}
	}
	if len(outside) > 0 {
		doc.file.Warnf(outside[0], "left out %s with only one end in the lab", wording.Counted(len(outside), "link"))
	}
	return s, doc.err
}

type containerlabEnd struct{ node, port string }

// containerlabEnds returns the two ends of a link, or nil for the types that have only one.
func containerlabEnds(doc *yamlDoc, link *yaml.Node) []containerlabEnd {
	fields := doc.fields(link, "a link")
	if fields["endpoint"] != nil && fields["endpoints"] == nil {
		return nil
	}
	var ends []containerlabEnd
	for _, n := range doc.list(fields["endpoints"], "endpoints") {
		var end containerlabEnd
		if isKind(n, yaml.MappingNode) {
			long := doc.fields(n, "an endpoint")
			end = containerlabEnd{node: doc.text(long["node"], "node"), port: doc.text(long["interface"], "interface")}
		} else {
			end.node, end.port, _ = strings.Cut(doc.text(n, "an endpoint"), ":")
		}
		ends = append(ends, end)
	}
	if len(ends) != 2 {
		doc.failf(link, "a link needs two endpoints, as in endpoints: [\"leaf1:e1-1\", \"spine1:e1-1\"]")
	}
	return ends
}
