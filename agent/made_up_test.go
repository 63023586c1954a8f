package agent

import (
	"fmt"
	"net/netip"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/model/frames"
	"github.com/tinyfib/tinyfib/internal/pipeline/level0"
)

// addressRig has the endpoints a and b, and a peer that lists fe80::99.
type addressRig struct {
	*madeUpAddresses
	connected bool
	toldMu    sync.Mutex // guards told, which the timer writes
	told      []claim
}

func (r *addressRig) tell(c claim) {
	r.toldMu.Lock()
	defer r.toldMu.Unlock()
	r.told = append(r.told, c)
}

// takeTold returns the claims since its last call.
func (r *addressRig) takeTold() (told []claim) {
	r.toldMu.Lock()
	defer r.toldMu.Unlock()
	told, r.told = r.told, nil
	return told
}

func newAddressRig(t *testing.T, connected bool) *addressRig {
	r := &addressRig{connected: connected}
	r.madeUpAddresses = newMadeUpAddresses(r.tell, func() bool { return r.connected }, make(chan struct{}, 1), newDropLog(), nil)
	r.send = func([]outgoing) error { return nil }
	r.plan()
	t.Cleanup(r.close)
	return r
}

func (r *addressRig) plan(owners ...flow.Owner) {
	open := []netip.Prefix{netip.MustParsePrefix("fe80::/64")}
	r.follow(&flow.Pipeline{
		Ports:      []flow.Port{{Number: 1, Endpoint: "a"}, {Number: 2, Endpoint: "b"}},
		Endpoints:  []flow.Endpoint{{Port: 1, Network: 1, Open: open}, {Port: 2, Network: 1, Open: open}},
		Neighbours: []flow.Neighbour{{Network: 1, Addr: netip.MustParseAddr("fe80::99")}},
		Owners:     owners,
	}, map[fabric.Port]device{1: {up: true}, 2: {up: true}})
}

func (r *addressRig) announce(endpoint, addr string) {
	frame := frames.Announcement(frames.Party{MAC: 2, Addr: netip.MustParseAddr(addr)})
	r.hear(endpoint, frames.Uses(frame), frame)
}

func passTicks(ticks time.Duration) {
	time.Sleep(ticks * addressTick)
	synctest.Wait()
}

func TestWithoutAPlannerANodeGrantsWhatIsFree(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newAddressRig(t, false)
		r.announce("a", "fe80::a")
		for _, addr := range []string{"fe80::a", "fe80::99", "fd00::1", level0.Prober.LinkLocal().String(), "fe80::5054:ff:fe00:7", "fe80::b"} {
			r.announce("b", addr)
		}
		if got := fmt.Sprint(r.provisional(), r.dropped.counted()[flow.SpoofedIP]); got != "[{a fe80::a} {b fe80::b}] 4" {
			t.Error(got)
		}
		r.plan(flow.Owner{Network: 1, Addr: netip.MustParseAddr("fe80::a")})
		if got := fmt.Sprint(r.provisional()); got != "[{b fe80::b}]" {
			t.Errorf("once another has fe80::a: %s", got)
		}
		for n := range 100 {
			r.announce("b", fmt.Sprint("fe80::1:", n))
		}
		// The address of another MAC takes a place while it waits.
		if got := len(r.provisional()); got != level0.MaxMadeUp-1 {
			t.Errorf("b has %d addresses", got)
		}
		passTicks(quietTicks + mostProbes)
		if got := r.provisional(); got != nil {
			t.Errorf("no probe was answered, but %v stay", got)
		}
	})
}

func TestWithAPlannerANodeOnlyAsks(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newAddressRig(t, true)
		for range 3 * claimTicks {
			for range 100 {
				r.announce("a", "fe80::a")
			}
			passTicks(1)
		}
		if told := r.takeTold(); len(r.provisional()) > 0 || len(told) == 0 || len(told) > 4*claimTicks {
			t.Errorf("granted %v, and asked %d times", r.provisional(), len(told))
		}
		r.announce("a", "fe80::a")
		r.plan(flow.Owner{Network: 1, Addr: netip.MustParseAddr("fe80::a"), Port: 1})
		r.takeTold()
		passTicks(quietTicks + mostProbes - 1)
		if told := r.takeTold(); told != nil {
			t.Errorf("it says %v too soon", told)
		}
		passTicks(1)
		if told := r.takeTold(); len(told) != 1 || !told[0].released {
			t.Errorf("it says %v of an address that is gone", told)
		}
	})
}

func FuzzAddressUse(f *testing.F) {
	f.Add(frames.Announcement(frames.Party{MAC: 2, Addr: netip.MustParseAddr("fe80::a")}))
	f.Add(frames.AddressRequest(frames.Party{MAC: 2, Addr: netip.IPv6Unspecified()}, netip.MustParseAddr("fe80::a")))
	f.Fuzz(func(t *testing.T, frame []byte) {
		if use := frames.Uses(frame); use.Source.Is4() {
			t.Errorf("%v is the source of an IPv6 packet", use.Source)
		}
	})
}
