package netdev

import (
	"github.com/safchain/ethtool"
	"github.com/vishvananda/netlink"
)

// AnnouncesLate reports whether Linux may take a second to announce that an interface has lost its carrier. It hurries
// only for one that is linked to an interface with another index, as a VLAN and most veths are.
func AnnouncesLate(link netlink.Link) bool {
	attrs := link.Attrs()
	return attrs.ParentIndex == 0 || attrs.ParentIndex == attrs.Index
}

// Carriers reads carriers from the drivers, which know of a change before Linux announces it.
type Carriers struct{ tool *ethtool.Ethtool }

// OpenCarriers returns a reader for the calling thread's namespace.
func OpenCarriers() (Carriers, error) {
	tool, err := ethtool.NewEthtool()
	return Carriers{tool}, err
}

// Read reports whether an interface is up and has a carrier. It is not ok if that has gone, or its driver does not tell.
func (c Carriers) Read(name string) (carrier, ok bool) {
	state, err := c.tool.LinkState(name)
	return state != 0, err == nil
}

// Close releases the reader.
func (c Carriers) Close() { c.tool.Close() }
