package portstack

import (
	"errors"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/model/routing"
)

// Why a flow or a tree is refused.
var (
	ErrBadDemand   = routing.ErrBadDemand
	ErrUnreachable = routing.ErrUnreachable
	ErrNoCapacity  = routing.ErrNoCapacity
	ErrTableFull   = routing.ErrTableFull
	ErrBadRoute    = errors.New("the route does not fit the fabric")
	ErrBadTree     = errors.New("a tree needs an ID that is not 0 and not in use")
)

// Placement is a way to choose the contact switches of a route.
type Placement uint8

const (
	// Optimal minimises the paper's cost of table use.
	Optimal Placement = iota
	// MaxHop fills every stack, whatever the tables hold.
	MaxHop
	// PerHop makes every switch a contact switch, as plain OpenFlow does.
	PerHop
)

// Options say how to route. The zero value suits most uses.
type Options struct {
	Placement Placement
	// Reserved returns how many rules of a switch's TableSize are static. It may be nil. It is called
	// once for each switch, before the first flow or tree, and may call [Router.Codes].
	Reserved func(fabric.NodeID) int
	// SoftCapacity lets links be overloaded. Capacities then only guide the choice of a route.
	SoftCapacity bool
	Seed         uint64
}
