package linkwatch

import (
	"context"
	"sync"

	"github.com/tinyfib/tinyfib/fabric"
)

// ConsumesLLDP listens on an interface until an agent's LLDP arrives or ctx ends, and sends nothing. It reports
// whether only twins have come, which the neighbour sends once this node's agent asks for them, or while it is away.
func ConsumesLLDP(ctx context.Context, tap Tap) (bool, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	var mu sync.Mutex // guards lldp and twins
	var lldp, twins int
	wire := NewWire(func(_ fabric.Port, frame []byte) {
		mu.Lock()
		defer mu.Unlock()
		heard, ok := parse(frame)
		switch {
		case ok && heard.port.onSegment: // a switch consumes LLDP there, as it should
		case ok && heard.twin:
			twins++
		case ok && heard.agent:
			lldp++
			cancel()
		}
	})
	err := wire.SetTaps(map[fabric.Port]Tap{1: tap})
	if err == nil {
		<-ctx.Done()
	}
	wire.Close()
	// The first twin's original may have come just before the listening began.
	return lldp == 0 && twins > 1, err
}
