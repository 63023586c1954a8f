package doctor

import (
	"context"
	"sync"
	"time"

	"github.com/safchain/ethtool"

	"github.com/tinyfib/tinyfib/internal/dataplane/linkwatch"
	"github.com/tinyfib/tinyfib/internal/dataplane/portbind"
)

// listenTime holds three probes at the default interval.
const listenTime = 3*linkwatch.DefaultInterval + 100*time.Millisecond

// firmwareAgents are the private flags of drivers whose NICs run LLDP themselves, with the setting that stops it.
var firmwareAgents = []struct {
	driver, flag string
	stops        bool
}{
	{driver: "i40e", flag: "disable-fw-lldp", stops: true},
	{driver: "ice", flag: "fw-lldp-agent", stops: false},
}

var onOff = map[bool]string{true: "on", false: "off"}

// lldp finds the cables whose NICs consume it: by their drivers' flags, and else by listening for a neighbour's probes.
func (e *exam) lldp(cables []port) {
	ctx, cancel := context.WithTimeout(context.Background(), listenTime)
	defer cancel()
	consumes := make([]bool, len(cables))
	var listening sync.WaitGroup
	for i, cable := range cables {
		if portbind.IsUp(cable.Link) {
			// Without the right to listen, which other checks report, there are still the flags.
			listening.Go(func() {
				consumes[i], _ = linkwatch.ConsumesLLDP(ctx, linkwatch.Tap{Index: cable.Attrs().Index, Early: true})
			})
		}
	}
	listening.Wait()
	for i, cable := range cables {
		remedy, runs := firmwareRemedy(cable.name, privateFlags(cable.name))
		if runs || consumes[i] {
			e.add("lldp "+cable.name, Warn, "its NIC consumes LLDP, so the cable counts as silent unless the agent at its far end sends probes of another type too", remedy)
		}
	}
}

// firmwareRemedy also reports whether the flags show that the firmware runs LLDP.
func firmwareRemedy(name string, flags map[string]bool) (remedy string, runs bool) {
	remedy = "turn off LLDP in the NIC's firmware"
	for _, agent := range firmwareAgents {
		command := portbind.Run("ethtool --set-priv-flags", name, agent.flag, onOff[agent.stops])
		if value, has := flags[agent.flag]; has && value != agent.stops {
			return command, true
		}
		remedy += "; with " + agent.driver + ", " + command
	}
	return remedy, false
}

// privateFlags returns none for a driver that has none.
func privateFlags(name string) map[string]bool {
	tool, err := ethtool.NewEthtool()
	if err != nil {
		return nil
	}
	defer tool.Close()
	flags, _ := tool.PrivFlags(name)
	return flags
}
