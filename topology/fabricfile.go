package topology

import (
	"go.yaml.in/yaml/v3"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/base/userfile"
)

const fabricFileVersion = 1

var fabricFileKeys = []string{"version", "table_size", "switches", "hosts", "nodes", "links", "networks", "endpoints", "demands", "waypoints", "schedule"}

// fabricReader reads tinyfib's own format. A person wrote the file for tinyfib, so where the other
// readers repair and warn, this one refuses.
type fabricReader struct {
	*yamlDoc
	draft      *draft
	tableSize  int // of switches that give none
	nodeIDs    map[string]fabric.NodeID
	networkIDs map[string]fabric.NetworkID
}

func readFabricFile(doc *yamlDoc) (*draft, error) {
	d := &draft{file: doc.file}
	r := &fabricReader{yamlDoc: doc, draft: d, nodeIDs: map[string]fabric.NodeID{}, networkIDs: map[string]fabric.NetworkID{}}
	top := r.sections()
	r.readNodes(top)
	links, endpoints := r.list(top["links"], "links"), r.list(top["endpoints"], "endpoints")
	if r.err != nil {
		return nil, r.err
	}
	if err := checkCounts(doc.file, len(d.Nodes), len(links)); err != nil {
		return nil, err
	}
	// Faults in the names come first, since they would show as confusing faults in what refers to them.
	if err := d.validate(); err != nil {
		return nil, err
	}
	r.indexNodes()
	for _, n := range links {
		r.readLink(n)
	}
	if top["hosts"] == nil && top["nodes"] == nil && len(d.Nodes) > 0 {
		taken := d.nodeNames()
		for _, n := range endpoints {
			taken[r.text(r.fields(n, "an endpoint")["name"], "name")] = true
		}
		d.addHostOnEverySwitch(taken)
		r.indexNodes()
	}
	r.readNetworks(top["networks"], len(endpoints) > 0)
	r.readEndpoints(endpoints)
	if top["endpoints"] == nil {
		d.addDefaultEndpoints()
		doc.file.Warnf(0, "the file names no endpoints, so each host gets one; write \"endpoints: []\" for none")
	}
	d.traffic = r.readDemands(top["demands"])
	d.waypoints = r.readWaypoints(top["waypoints"])
	d.periods = r.readSchedule(top["schedule"])
	if r.err != nil {
		return nil, r.err
	}
	d.omitted = r.omissions(top)
	return d, nil
}

// sections checks the version before the keys, since a later version may have other keys.
func (r *fabricReader) sections() yamlFields {
	node := r.fields(r.root, "a fabric file")["version"]
	if node == nil {
		r.fields(r.root, "a fabric file", fabricFileKeys...)
		r.failf(r.root, "the version is missing: start the file with \"version: %d\"", fabricFileVersion)
		return nil
	}
	text := r.text(node, "version")
	switch version, _ := userfile.ParseNumber(text); {
	case version > fabricFileVersion:
		r.failf(node, "the file has version %.20s, and this tinyfib reads version %d: upgrade tinyfib", text, fabricFileVersion)
	case version != fabricFileVersion:
		r.failf(node, "there is no version %.20q: write \"version: %d\"", text, fabricFileVersion)
	}
	return r.fields(r.root, "a fabric file", fabricFileKeys...)
}

// entry reads a mapping that has a name, or its short form, the name alone.
func (r *fabricReader) entry(n *yaml.Node, what string, keys ...string) (string, yamlFields) {
	fields := yamlFields{"name": n}
	if !isKind(n, yaml.ScalarNode) {
		fields = r.fields(n, what, keys...)
	}
	name := r.text(fields["name"], "name")
	if name == "" {
		r.failf(n, "%s needs a name", what)
	}
	return name, fields
}

func (r *fabricReader) readAmount(n *yaml.Node, what string, fallback float64) float64 {
	if isNull(n) {
		return fallback
	}
	text := r.text(n, what)
	x, ok := parseAmount(text)
	if !ok {
		r.failf(n, "%s is %.40q: give a plain number without a unit, 0 or more", what, text)
	}
	return x
}

// tuple reads a mapping, or its short form: a list of the values of its first two or more keys.
func (r *fabricReader) tuple(n *yaml.Node, what string, keys ...string) yamlFields {
	fields := yamlFields{}
	if isKind(n, yaml.MappingNode) {
		fields = r.fields(n, what, keys...)
	} else if values := target(n).Content; len(values) <= 3 {
		for i, value := range values {
			fields[keys[i]] = value
		}
	}
	if isNull(fields[keys[0]]) || isNull(fields[keys[1]]) {
		r.failf(n, "%s needs two ends: write [x, y], [x, y, %s] or {%s: x, %s: y}", what, keys[2], keys[0], keys[1])
		return nil
	}
	return fields
}

func (r *fabricReader) readDemands(section *yaml.Node) []namedDemand {
	var traffic []namedDemand
	for _, n := range r.list(section, "demands") {
		fields := r.tuple(n, "a demand", "src", "dst", "load")
		traffic = append(traffic, namedDemand{
			src:  r.text(fields["src"], "src"),
			dst:  r.text(fields["dst"], "dst"),
			load: r.readAmount(fields["load"], "load", 1),
			line: n.Line,
		})
	}
	return traffic
}
