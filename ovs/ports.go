package ovs

import (
	"context"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/dataplane/ovsdb"
)

// Port is an interface that should be on the bridge.
type Port struct {
	Interface string
	Index     int
	// Number is the OpenFlow number to ask for, so that dumps read like the plan.
	Number fabric.Port
}

// Placed is the number that a port really has, or why it has none.
type Placed struct {
	Number fabric.Port
	Err    error
}

// SetPorts adds the wanted ports that are missing, removes those that it once added and that are no
// longer wanted, and returns what became of each wanted one. A port that cannot be added holds up no other.
func (b Bridge) SetPorts(ctx context.Context, wanted []Port) ([]Placed, error) {
	database, hangUp := b.follow(ctx)
	defer hangUp()
	ports := make([]ovsdb.Port, len(wanted))
	for i, port := range wanted {
		ports[i] = ovsdb.Port(port)
	}
	results, err := database.SetPorts(ctx, ports, func(number fabric.Port) bool {
		return b.openFlow(ctx, func(s session) error { return s.checkUnused(number) }) != nil
	})
	var placed []Placed
	for _, result := range results {
		placed = append(placed, Placed(result))
	}
	return placed, err
}
