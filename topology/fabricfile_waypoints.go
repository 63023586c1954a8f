package topology

import (
	"go.yaml.in/yaml/v3"

	"github.com/tinyfib/tinyfib/fabric"
)

const anyNodeName = "*"

// namedWaypoint is a waypoint whose ends are as a file spells them.
type namedWaypoint struct {
	ends [2]string
	via  fabric.NodeID
	line int
}

func (r *fabricReader) readWaypoints(section *yaml.Node) []namedWaypoint {
	var waypoints []namedWaypoint
	for _, n := range r.list(section, "waypoints") {
		fields := r.fields(n, "a waypoint", "src", "dst", "via")
		if isNull(fields["via"]) {
			r.failf(n, "a waypoint needs a switch: write {src: x, dst: y, via: SWITCH}")
			return nil
		}
		w := namedWaypoint{ends: [2]string{anyNodeName, anyNodeName}, line: n.Line}
		w.via, _ = r.lookUpNode(fields["via"], r.text(fields["via"], "via"))
		for i, key := range [...]string{"src", "dst"} {
			if fields[key] == nil {
				continue
			}
			// An empty value is more likely a slip than a wish to divert everything.
			w.ends[i] = r.text(fields[key], key)
			if w.ends[i] == "" {
				r.failf(n, "the %s of a waypoint is empty: name a host or an endpoint, or leave the key out for any", key)
			}
		}
		waypoints = append(waypoints, w)
	}
	return waypoints
}

func (d *draft) resolveWaypoints() error {
	if len(d.waypoints) == 0 {
		return nil
	}
	dir := newDirectory(&d.Fabric)
	for _, w := range d.waypoints {
		ends := [2]fabric.NodeID{fabric.AnyNode, fabric.AnyNode}
		for i, name := range w.ends {
			if name == anyNodeName {
				continue
			}
			var err error
			ends[i], err = dir.sender(name)
			if err != nil {
				return d.file.Errorf(w.line, "%w", err)
			}
		}
		d.Waypoints = append(d.Waypoints, fabric.Waypoint{Src: ends[0], Dst: ends[1], Via: w.via})
		d.lines[fabric.PartWaypoint] = append(d.lines[fabric.PartWaypoint], w.line)
	}
	return nil
}
