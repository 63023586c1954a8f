package frames

import (
	"net/netip"
	"regexp"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

var (
	a4, b4 = party(1, "10.0.0.1"), party(2, "10.0.0.2")
	a6, b6 = party(1, "fd00::1"), party(2, "fd00::2")
)

func party(n int, addr string) Party {
	return Party{MAC: fabric.MAC(n), Addr: netip.MustParseAddr(addr), Port: uint16(1000 * n)}
}

func patched(frame []byte, at int, octets ...byte) []byte {
	copy(frame[at:], octets)
	return frame
}

var datagram = UDP(a6, b6, []byte("payload"))[54:]

// samples are by what follows the MACs in their text.
var samples = map[string][]byte{
	"tcp 10.0.0.1:1000 > 10.0.0.2:2000 +syn +ack":                     Segment(a4, b4, 0x12),
	"udp [fd00::1]:1000 > [fd00::2]:2000":                             UDP(a6, b6, []byte("\x1b[2J")),
	"vlan 7 udp 10.0.0.1:1000 > 10.0.0.2:2000":                        slices.Insert(UDP(a4, b4, nil), 12, 0x88, 0xa8, 0xe0, 7, 0x81, 0, 0, 9),
	"arp request for 10.0.0.2 from 10.0.0.1":                          AddressRequest(a4, b4.Addr),
	"icmpv6 fd00::1 > ff02::1:ff00:2 nd-neighbor-solicit for fd00::2": AddressRequest(a6, b6.Addr),
	"icmp 10.0.0.1 > 10.0.0.2 echo-request":                           IP(a4, b4, fabric.ICMP, []byte{8, 0, 0, 0}),
	"udp 10.0.0.1:1000 > 10.0.0.2:2000 fragment":                      patched(UDP(a4, b4, nil), 20, 0x20, 0),
	"udp 10.0.0.1 > 10.0.0.2 fragment":                                patched(UDP(a4, b4, nil), 20, 0, 1),
	"udp [fd00::1]:1000 > [fd00::2]:2000 fragment":                    IP(a6, b6, 60, slices.Concat([]byte{44, 0, 7: 0}, []byte{17, 0, 0, 1, 7: 0}, datagram)),
	"udp fd00::1 > fd00::2 fragment":                                  IP(a6, b6, 44, slices.Concat([]byte{17, 0, 0, 8, 7: 0}, datagram)),
	"protocol_4 10.0.0.1 > 10.0.0.2":                                  IP(a4, b4, 4, UDP(b4, a4, nil)[14:]),
	"type_0x88b5":                                                     Plain(1, 2),
	// The frame's padding must not pass for the rest of the header.
	"tcp 10.0.0.1 > 10.0.0.2 malformed": IP(a4, b4, fabric.TCP, make([]byte, 8)),
	"ipv6 fd00::1 > fd00::2 malformed":  IP(a6, b6, 60, []byte{17, 200, 7: 0}),
}

func TestSamples(t *testing.T) {
	for want, frame := range samples {
		macs := Src(frame).String() + " > " + Dst(frame).String() + " "
		if got := ReadHeaders(frame).String(); got != macs+want {
			t.Errorf("got %q, want %q", got, macs+want)
		}
	}
}

func TestGarbageGivesOnlyPlainWords(t *testing.T) {
	plain := regexp.MustCompile(`^[a-z0-9 :.>_+\[\]-]+$`)
	var whole [][]byte
	for _, frame := range samples {
		whole = append(whole, frame)
	}
	slices.SortFunc(whole, slices.Compare)
	testenv.Property(t, func(t *rapid.T) {
		frame := append(slices.Clone(rapid.SampledFrom(whole).Draw(t, "sample")), rapid.SliceOf(rapid.Byte()).Draw(t, "tail")...)
		for at, octet := range rapid.MapOf(rapid.IntRange(12, len(frame)-1), rapid.Byte()).Draw(t, "damage") {
			frame[at] = octet
		}
		all := ReadHeaders(frame)
		for length := range len(frame) + 1 {
			cut := ReadHeaders(frame[:length:length])
			if !plain.MatchString(cut.String()) {
				t.Fatalf("%x gives %q", frame[:length], cut)
			}
			// So a frame that is cut short never passes for another.
			if cut.String() != all.String() && !strings.HasSuffix(cut.String(), "malformed") {
				t.Fatalf("%d octets of %x give %q, and all give %q", length, frame, cut, all)
			}
		}
	})
}
