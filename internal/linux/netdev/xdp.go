package netdev

import (
	"errors"
	"fmt"
	"os"
	"slices"

	"github.com/safchain/ethtool"
	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// xdpFeatures are the NETDEV_XDP_ACT flags of linux/netdev.h.
type xdpFeatures uint64

const (
	xdpBasic             xdpFeatures = 1 << 0
	xdpRedirect          xdpFeatures = 1 << 1
	xdpTransmit          xdpFeatures = 1 << 2
	xdpReceiveFragments  xdpFeatures = 1 << 5
	xdpTransmitFragments xdpFeatures = 1 << 6
)

// redirectingDrivers can both redirect and send what is redirected. They are asked for by name where the kernel is too old to tell.
// In Debian's Linux 6.1, each calls xdp_do_redirect and has an ndo_xdp_xmit, which mlx4_en and nfp lack.
var redirectingDrivers = []string{
	"atlantic", "bnxt_en", "ena", "hv_netvsc", "i40e", "ice", "igb", "igc", "ixgbe", "mana", "mlx5_core", "qede", "sfc", "tun", "veth", "virtio_net",
}

// xdpOverhead is what a page holds besides a payload: XDP's headroom, the kernel's tailroom, a header and a tag.
const xdpOverhead = 596

// ErrPeerLacksGRO is for a veth whose peer has neither GRO nor an XDP program.
var ErrPeerLacksGRO = errors.New("its peer cannot receive from XDP without GRO")

// CheckXDP says why XDP would lose frames that come from an interface or go to it, even though a program may attach.
// Most drivers of hardware set up their queues for redirected frames only with a program, so until one is attached,
// those get the benefit of the doubt.
func CheckXDP(link netlink.Link) error {
	if link.Type() == "vxlan" {
		return errors.New("it is a VXLAN device, and those have no native XDP")
	}
	features, err := featuresOf(link)
	if err != nil {
		return err
	}
	attrs := link.Attrs()
	attached := attrs.Xdp != nil && attrs.Xdp.Attached
	// A veth's features are those of its peer, which is not set up until there is a carrier.
	final := attached
	switch link.Type() {
	case "veth":
		final = attrs.RawFlags&unix.IFF_LOWER_UP != 0
	case "tuntap":
		final = true
	}
	if !final {
		features |= xdpTransmit | xdpTransmitFragments
	}
	return features.suit(link)
}

func (f xdpFeatures) suit(link netlink.Link) error {
	has := func(wanted xdpFeatures) bool { return f&wanted == wanted }
	mtu, pageMTU := link.Attrs().MTU, os.Getpagesize()-xdpOverhead
	switch {
	case !has(xdpBasic | xdpRedirect):
		return errors.New("its driver has no native XDP with redirects")
	case !has(xdpTransmit) && link.Type() == "veth":
		return ErrPeerLacksGRO
	case !has(xdpTransmit):
		return errors.New("its driver cannot send what XDP redirects")
	case mtu > pageMTU && !has(xdpReceiveFragments|xdpTransmitFragments):
		return fmt.Errorf("its MTU is %d, and XDP can redirect no more than %d bytes with its driver on this kernel", mtu, pageMTU)
	}
	return nil
}

func featuresOf(link netlink.Link) (xdpFeatures, error) {
	const get, version, ifindexAttribute, featuresAttribute = 1, 1, 1, 3
	family, err := netlink.GenlFamilyGet("netdev")
	if errors.Is(err, unix.ENOENT) {
		return guessFeatures(link)
	}
	if err != nil {
		return 0, fmt.Errorf("cannot read its XDP features: %w", err)
	}
	request := nl.NewNetlinkRequest(int(family.ID), 0)
	// The library's header has stray bytes in its reserved field, which this family refuses.
	request.AddRawData([]byte{get, version, 0, 0})
	request.AddRawData(nl.NewRtAttr(ifindexAttribute, nl.Uint32Attr(uint32(link.Attrs().Index))).Serialize())
	replies, err := request.Execute(unix.NETLINK_GENERIC, 0)
	for _, reply := range replies {
		attributes, _ := nl.ParseRouteAttr(reply[nl.SizeofGenlmsg:]) // what it cannot parse counts as missing
		for _, attribute := range attributes {
			if attribute.Attr.Type == featuresAttribute {
				return xdpFeatures(nl.NativeEndian().Uint64(attribute.Value)), nil
			}
		}
	}
	return 0, errors.Join(errors.New("the kernel names none of its XDP features"), err)
}

// guessFeatures is for Linux before 6.3, which also redirects no frame that is longer than a page.
func guessFeatures(link netlink.Link) (xdpFeatures, error) {
	driver, err := ethtool.DriverName(link.Attrs().Name)
	if err != nil || !slices.Contains(redirectingDrivers, driver) {
		return 0, fmt.Errorf("its driver %q is not known to redirect at XDP, and Linux tells only from 6.3", driver)
	}
	return xdpBasic | xdpRedirect | xdpTransmit, nil
}
