package fabric_test

import (
	"testing"

	"github.com/tinyfib/tinyfib/fabric"
)

func TestValidateWaypoints(t *testing.T) {
	for want, w := range map[string]fabric.Waypoint{
		"from node -2":            {Src: -2, Dst: 1},
		"to node 9":               {Src: 1, Dst: 9},
		"via node -1":             {Src: 1, Dst: 2, Via: fabric.AnyNode},
		"no bare-metal endpoints": {Src: 3, Dst: 2},
	} {
		refuses(t, fabric.PartWaypoint, 1, want, func(f *fabric.Fabric) {
			f.Nodes = append(f.Nodes, fabric.Node{Name: "spine"})
			f.Waypoints = []fabric.Waypoint{{Src: 0, Dst: fabric.AnyNode, Via: 3}, w}
		})
	}
}
