package tunnel

import (
	"fmt"
	"net/netip"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

func TestTheAddressThatLastsIsChosen(t *testing.T) {
	address := func(prefix string, flags int) netlink.Addr {
		a, err := netlink.ParseAddr(prefix)
		testenv.Check(t, err)
		a.Flags = flags
		return *a
	}
	first, second := address("192.0.2.1/24", 0), address("198.51.100.1/24", 0)
	stable := address("2001:db8::1/64", 0)
	for _, c := range []struct {
		addresses   []netlink.Addr
		known, want string
	}{
		{[]netlink.Addr{first, second}, "", "192.0.2.1"},
		{[]netlink.Addr{first, second}, "198.51.100.1", "198.51.100.1"},
		{[]netlink.Addr{stable, first}, "2001:db8::1", "192.0.2.1"},
		{[]netlink.Addr{address("192.0.2.9/32", 0), first}, "192.0.2.9", "192.0.2.1"},
		{[]netlink.Addr{address("192.0.2.9/32", 0), stable}, "", "192.0.2.9"},
		{[]netlink.Addr{address("192.0.2.9/24", unix.IFA_F_SECONDARY), first}, "192.0.2.9", "192.0.2.1"},
		{[]netlink.Addr{address("2001:db8::2/64", unix.IFA_F_TEMPORARY), address("2001:db8::3/64", unix.IFA_F_DEPRECATED), stable}, "", "2001:db8::1"},
		{[]netlink.Addr{address("2001:db8::2/64", unix.IFA_F_TENTATIVE), address("fe80::1/64", 0), address("169.254.0.1/16", 0)}, "", "invalid IP"},
	} {
		known, _ := netip.ParseAddr(c.known)
		if got := chooseAddress(c.addresses, known); got.String() != c.want {
			t.Errorf("of %v with %q known it takes %s, want %s", c.addresses, c.known, got, c.want)
		}
	}
}

var (
	own, second, third = netip.MustParseAddr("192.0.2.1"), netip.MustParseAddr("192.0.2.2"), netip.MustParseAddr("192.0.2.3")
	tunnelPort         = flow.Port{Number: 1, Interface: "eth0", Link: 1, FarKind: fabric.VXLAN, Tunnel: fabric.Tunnel{VNI: 7, Port: 4789}}
)

// pipelineWith has four hosts, of which the last has no address yet, and a rule for slot 5 of each group.
func pipelineWith(groups ...[]flow.Path) *flow.Pipeline {
	pipeline := &flow.Pipeline{Ports: []flow.Port{tunnelPort}, Paths: groups}
	for i, addr := range []netip.Addr{own, second, third, {}} {
		pipeline.Attachments = append(pipeline.Attachments, flow.Attachment{Via: 1, Link: flow.Link(i + 1), Addr: addr})
	}
	for _, paths := range groups {
		actions := []flow.Action{flow.SetEthDst(paths[0].Label | 5), flow.Output(paths[0].Port)}
		pipeline.Rules = append(pipeline.Rules, flow.Rule{Actions: actions, NextHops: flow.GroupID(paths[0].Label)})
	}
	return pipeline
}

func over(label fabric.MAC, far flow.Link) flow.Path {
	return flow.Path{Label: label, Port: 1, Links: []flow.Link{1, far}}
}

func tableOf(pipeline *flow.Pipeline) table {
	return tableFor(pipeline, 1, remotes(pipeline, pipeline.Ports, own), own)
}

func TestTheTableFollowsFromTheFacts(t *testing.T) {
	cabled, all := flow.Path{Label: 0x900, Port: 2, Links: []flow.Link{8, 9}}, []netip.Addr{second, third}
	for name, c := range map[string]struct {
		paths []flow.Path
		want  table
	}{
		"a peer":               {[]flow.Path{over(0x200, 2)}, table{0x205: {second}, floodMAC: {second}, flow.ProbeGroup: all}},
		"a spare path":         {[]flow.Path{cabled, over(0x300, 3)}, table{0x305: {third}, floodMAC: {third}, flow.ProbeGroup: all}},
		"no address yet":       {[]flow.Path{over(0x400, 4)}, table{0x405: {netip.IPv4Unspecified()}, floodMAC: nil, flow.ProbeGroup: all}},
		"only paths elsewhere": {[]flow.Path{cabled}, table{floodMAC: all, flow.ProbeGroup: all}},
	} {
		c.want[flow.EchoGroup(2)], c.want[flow.EchoGroup(3)] = []netip.Addr{second}, []netip.Addr{third}
		if got := tableOf(pipelineWith(c.paths)); fmt.Sprint(got) != fmt.Sprint(c.want) {
			t.Errorf("%s gives %v, want %v", name, got, c.want)
		}
	}
}

func TestALabelKeepsItsHostWhileRulesMaySendIt(t *testing.T) {
	ns := testenv.Namespace(t)
	testenv.Veth(t, ns, testenv.Namespace(t), "eth0")
	testenv.Check(t, ns.Do(func() error {
		link, err := netlink.LinkByName("eth0")
		if err != nil {
			return err
		}
		device, err := ensureDevice(tunnelPort.Tunnel, Underlay{Link: link, Addr: own})
		if err != nil {
			return err
		}
		database := fdb{index: device.Index, entries: table{}, retired: map[fabric.MAC]time.Time{}}
		before := table{0x205: {second}, 0x305: {third}, 0x405: {netip.IPv4Unspecified()}, floodMAC: {second}}
		after, now := table{0x205: {third}, 0x405: {second}, floodMAC: {third}}, time.Now()
		for i, step := range []struct {
			do   func() error
			want table
		}{
			{func() error { return database.extend(before) }, before},
			{func() error { return database.extend(after) }, table{0x205: {second}, 0x305: {third}, 0x405: {second}, floodMAC: {second, third}}},
			{func() error { return database.commit(after, now) }, table{0x205: {third}, 0x305: {third}, 0x405: {second}, floodMAC: {third}}},
			{func() error { return database.extend(table{0x305: {second}}) }, table{0x205: {third}, 0x305: {second}, 0x405: {second}, floodMAC: {third}}},
			{func() error { return database.commit(after, now) }, table{0x205: {third}, 0x305: {second}, 0x405: {second}, floodMAC: {third}}},
			{func() error { return database.commit(after, now.Add(drainTime)) }, after},
		} {
			kernel := fdb{index: device.Index}
			if err := step.do(); err != nil {
				return err
			}
			if err := kernel.read(); err != nil || fmt.Sprint(kernel.entries) != fmt.Sprint(step.want) {
				t.Errorf("after step %d the kernel has %v, want %v: %v", i, kernel.entries, step.want, err)
			}
		}
		return nil
	}))
}
