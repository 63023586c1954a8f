package linkwatch

import (
	"bytes"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

func fullProbe() probe {
	p := probe{node: strings.Repeat("n", maxName), iface: "fifteen-letters", hold: 1200 * time.Millisecond, agent: true, deaf: true}
	p.port = portFacts{mtu: 9216, demand: demand{mtu: 9000, hops: 3}, stub: true, wantsTwins: true}
	for i := range recordsPerFrame {
		p.records = append(p.records, record{end{flow.Link(i + 1), i%3 == 0}, faultCodes[i%4], uint64(i) << 57, time.Duration(i) * lifeUnit})
	}
	return p
}

var probeFields = cmp.AllowUnexported(probe{}, portFacts{}, demand{}, record{}, end{})

func TestProbeIsLLDP(t *testing.T) {
	want := fullProbe()
	frame := want.frame()
	if got, _ := parse(frame); !cmp.Equal(want, got, probeFields) {
		t.Error(cmp.Diff(want, got, probeFields))
	}
	packet := gopacket.NewPacket(frame, layers.LayerTypeEthernet, gopacket.Default)
	if failure := packet.ErrorLayer(); failure != nil {
		t.Fatal(failure.Error())
	}
	base := packet.Layer(layers.LayerTypeLinkLayerDiscovery).(*layers.LinkLayerDiscovery)
	info := packet.Layer(layers.LayerTypeLinkLayerDiscoveryInfo).(*layers.LinkLayerDiscoveryInfo)
	if frame[6] != 2 || string(base.ChassisID.ID) != want.node || string(base.PortID.ID) != want.iface || base.TTL != 2 || info.SysName != want.node {
		t.Errorf("gopacket reads %v", packet)
	}
}

// foreign returns a frame as other equipment sends it, with a MAC for its chassis.
func foreign(t testing.TB, system string, subtype layers.LLDPPortIDSubType, port, description string) []byte {
	mac, destination := []byte{0, 1, 2, 3, 4, 5}, Destination.Octets()
	lldp := &layers.LinkLayerDiscovery{
		ChassisID: layers.LLDPChassisID{Subtype: layers.LLDPChassisIDSubTypeMACAddr, ID: mac},
		PortID:    layers.LLDPPortID{Subtype: subtype, ID: []byte(port)}, TTL: 120,
	}
	for kind, value := range map[layers.LLDPTLVType]string{layers.LLDPTLVSysName: system, layers.LLDPTLVPortDescription: description} {
		if value != "" {
			lldp.Values = append(lldp.Values, layers.LinkLayerDiscoveryValue{Type: kind, Length: uint16(len(value)), Value: []byte(value)})
		}
	}
	buffer := gopacket.NewSerializeBuffer()
	testenv.Check(t, lldp.SerializeTo(buffer, gopacket.SerializeOptions{}))
	return slices.Concat(destination[:], mac, []byte{0x88, 0xcc}, buffer.Bytes())
}

func TestOtherEquipment(t *testing.T) {
	const byMAC, byName, local = layers.LLDPPortIDSubtypeMACAddr, layers.LLDPPortIDSubtypeIfaceName, layers.LLDPPortIDSubtypeLocal
	for name, c := range map[string]struct {
		frame []byte
		want  []Miscabling
	}{
		"lldpd":            {frame: foreign(t, "Leaf1.example.net", byMAC, "abcdef", "Ethernet1_2")},
		"switch":           {frame: foreign(t, "leaf1", byName, "Ethernet1/2", "to rack 4")},
		"port by index":    {frame: foreign(t, "leaf1", local, "517", "")},
		"card's firmware":  {frame: foreign(t, "", byMAC, "abcdef", "")},
		"other port":       {foreign(t, "leaf1", byName, "Ethernet12", ""), []Miscabling{{1, "leaf1", "Ethernet12"}}},
		"other switch":     {foreign(t, "leaf10", byName, "Ethernet1/2", ""), []Miscabling{{1, "leaf10", "Ethernet1/2"}}},
		"lldpd elsewhere":  {foreign(t, "leaf2", byMAC, "abcdef", "eth0"), []Miscabling{{1, "leaf2", "eth0"}}},
		"unprintable name": {foreign(t, "a\x1b\xff", byName, "\n", ""), []Miscabling{{1, "a??", "?"}}},
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t, 1)
			p := w.join(w.add(true), w.add(true))
			p.FarNode, p.FarInterface = "leaf1", "Ethernet1_2"
			w.start(p.node)
			w.deliver(p, c.frame)
			w.run(119 * time.Second)
			w.sees(p.node, View{Miscabled: c.want})
			w.run(2 * time.Second)
			w.sees(p.node, View{Silent: []fabric.Port{1}, Troubles: faults{1: flow.Silent}})
		})
	}
}

func TestOrdinaryLLDPDoesNotHideThatProbesHaveStopped(t *testing.T) {
	w := newWorld(t, 1)
	p := w.line(2)[0]
	p.far.mute = true
	w.deliver(p, foreign(t, "n1", layers.LLDPPortIDSubtypeIfaceName, "l1", ""))
	w.run(2 * time.Second)
	w.know(faults{1: flow.Silent}, p.node)
}

func TestOtherVersionIsHeardButNotBelieved(t *testing.T) {
	frame := bytes.ReplaceAll(fullProbe().frame(), []byte(identifier+"\x01"), []byte(identifier+"\x02"))
	if p, ok := parse(frame); !ok || !p.agent || p.hold != 2*time.Second || p.records != nil {
		t.Errorf("got %+v, %t", p, ok)
	}
}

func TestOtherEquipmentTellsItsMTU(t *testing.T) {
	frame := foreign(t, "leaf1", layers.LLDPPortIDSubtypeIfaceName, "p1", "")
	frame = appendTLV(frame[:len(frame)-2], tlvOrganisation, []byte{0x00, 0x12, 0x0f, 4, 0x05, 0xee})
	if p, ok := parse(frame); !ok || p.port.mtu != 1518 {
		t.Errorf("got %+v, %t", p, ok)
	}
	if p, ok := parse(twinOf(frame)); ok {
		t.Errorf("took %+v for an agent's twin", p)
	}
}

func FuzzParse(f *testing.F) {
	f.Add(fullProbe().frame())
	f.Add(twinOf(fullProbe().frame()))
	f.Add(probe{node: "b", iface: "p", hold: time.Second, records: fullProbe().records[:4]}.frame())
	f.Add(foreign(f, "leaf1", layers.LLDPPortIDSubtypeLocal, "517", "uplink"))
	f.Fuzz(func(t *testing.T, frame []byte) {
		m, now := newMachine("a", DefaultInterval), time.Unix(1_800_000_000, 0)
		m.setCables(now, []Cable{cable(1, 1, "p", "b", "p")}, true)
		m.receive(now, 1, frame)
		m.settle(now)
		answers, _ := m.transmit(now)
		for _, answer := range answers {
			if _, ok := parse(answer.frame); !ok {
				t.Errorf("it passes on %x, which it cannot read", answer.frame)
			}
		}
		if p, ok := parse(frame); ok && p.node != "" && p.iface != "" && len(p.node) <= maxName && len(p.iface) <= maxName {
			again, _ := parse(p.frame())
			p.agent, p.twin, p.description = true, false, ""
			if !cmp.Equal(p, again, probeFields) {
				t.Error(cmp.Diff(p, again, probeFields))
			}
		}
	})
}
