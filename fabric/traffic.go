package fabric

import "time"

// Demand is traffic from one node's endpoints to another's.
type Demand struct {
	Src, Dst NodeID
	Load     float64
}

// AnyNode stands for every source, or every destination, of a [Waypoint].
const AnyNode NodeID = -1

// Waypoint requires the traffic from Src to Dst to pass the switch Via. Of the entries that cover a
// pair, the one that names the most ends holds.
type Waypoint struct {
	// Src and Dst are each a host, a switch with bare-metal endpoints, or AnyNode.
	Src, Dst NodeID
	Via      NodeID
}

// Period is a part of the day with its own traffic. It lasts until the next one starts, and the last
// one runs on past midnight.
type Period struct {
	Name string
	// Start is the time since midnight UTC, in whole seconds.
	Start time.Duration
	// Scale multiplies the demands, and is above 0.
	Scale float64
	// Demands is empty for the fabric's own, or all pairs.
	Demands []Demand
}
