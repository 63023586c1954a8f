package main

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/tinyfib/tinyfib/internal/linux/nspace"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

// In addressFabric, b and c are a pair of servers, d is a router, and a is a client.
const addressFabric = `version: 1
switches: [s1, s2]
hosts: [h1, h2, h3]
links: [[h1, s1], [h2, s2], [h3, s2], [s1, s2]]
networks: [{name: red, slaac: true}]
endpoints:
  - {name: a, host: h1, addresses: [10.0.0.1/24, "fd00::1/64"]}
  - {name: b, host: h2, addresses: [10.0.0.2/24, "fd00::2/64"], virtual: [%[1]s], macs: ["00:00:5e:00:01:07", "02:00:00:00:00:0b"]}
  - {name: c, host: h3, addresses: [10.0.0.3/24, "fd00::3/64"], virtual: [%[1]s], macs: ["00:00:5e:00:01:07"]}
  - {name: d, host: h2, addresses: [10.0.0.4/24, "fd00::4/64"]}
`

var addressGuests = []string{"a", "b", "c", "d"}

// segment is the guests of addressFabric, in a lab or on a Linux bridge.
type segment struct {
	t      *testing.T
	guests map[string]nspace.Name
	// lab is nil on a bridge.
	lab *testLab
}

func bridgedSegment(t *testing.T) segment {
	needLab(t)
	s, bridge := segment{t: t, guests: map[string]nspace.Name{}}, testenv.Namespace(t)
	s.guests["bridge"] = bridge
	s.sh("bridge", "ip link add br0 up type bridge mcast_snooping 0")
	for i, name := range addressGuests {
		s.guests[name] = testenv.Namespace(t)
		s.sh("bridge", fmt.Sprintf("ip link add to-%s up master br0 type veth peer name eth0 netns %s", name, s.guests[name]))
		s.sh(name, fmt.Sprintf("sysctl -w net.ipv6.conf.eth0.disable_ipv6=0; ip link set lo up; ip link set eth0 up; ip addr add 10.0.0.%d/24 dev eth0; ip addr add fd00::%[1]d/64 dev eth0 nodad", i+1))
	}
	return s
}

func labSegment(t *testing.T, scheme, datapath string) segment {
	pool := []string{`"fd00::100"`}
	for n := range 40 {
		pool = append(pool, fmt.Sprint("10.0.0.", 100+n))
	}
	l := startLab(t, writeFabric(t, fmt.Sprintf(addressFabric, strings.Join(pool, ", "))), "--scheme", scheme, "--datapath", datapath)
	s := segment{t: t, guests: map[string]nspace.Name{}, lab: &l}
	for _, name := range addressGuests {
		s.guests[name] = l.endpoint(name).Netns
	}
	return s
}

func (s segment) command(in, command string) *exec.Cmd {
	return exec.Command("ip", "netns", "exec", string(s.guests[in]), "sh", "-ec", command)
}

func (s segment) sh(in, command string) string {
	s.t.Helper()
	out, err := outputOf(s.command(in, command))
	testenv.Check(s.t, err)
	return out
}

// await repeats a command until it succeeds, and returns its output.
func (s segment) await(in, command string) (out string) {
	s.t.Helper()
	testenv.Eventually(s.t, func() (err error) {
		out, err = outputOf(s.command(in, command))
		if err != nil {
			time.Sleep(100 * time.Millisecond)
		}
		return err
	})
	return strings.TrimSpace(out)
}

// daemon runs a program until stop, or the test's end.
func (s segment) daemon(in, command string) (stop func()) {
	cmd := s.command(in, "exec "+command)
	testenv.Check(s.t, cmd.Start())
	stop = func() {
		if cmd.Process.Signal(syscall.SIGTERM) == nil {
			_ = cmd.Wait() // it may end by the signal
		}
	}
	s.t.Cleanup(stop)
	return stop
}

func (s segment) echoes(in string) string {
	return s.sh(in, "nstat -asz IcmpInEchos Icmp6InEchos | awk '!/#/ {print $2}'")
}

// leadsTo waits until a's pings are answered by one of the pair, and the other sees none.
func (s segment) leadsTo(holder string, addrs ...string) {
	s.t.Helper()
	for _, addr := range addrs {
		s.await("a", "ping -c 1 -W 0.5 "+addr)
		other := map[string]string{"b": "c", "c": "b"}[holder]
		before := s.echoes(other)
		s.await("a", "ping -c 1 -W 0.5 "+addr)
		if s.echoes(other) != before {
			s.t.Errorf("%s gets the pings to %s, which %s holds", other, addr, holder)
		}
	}
}

// withoutPlanner runs f while a lab has no planner. Under a scheme that routes by flow, the flows must exist.
func (s segment) withoutPlanner(f func()) {
	if s.lab == nil {
		f()
		return
	}
	s.lab.refresh()
	testenv.Check(s.t, syscall.Kill(s.lab.PlannerPID, syscall.SIGKILL))
	defer s.lab.lab("restart", "planner")
	f()
}

func (s segment) restartAgent(node string) {
	if s.lab == nil {
		return
	}
	s.lab.await(node, "cd $OVS_RUNDIR; grep -qF '\"learnt\"' agent-tinyfib.state && grep -qFf agent-tinyfib.lock agent-tinyfib.state && echo saved", "saved")
	s.lab.lab("restart", node)
	s.lab.await(node, "grep -A 1 'installing the last state' $OVS_RUNDIR/agent.log", "installed")
}

func TestGuestsUseAddressesAsOnABridge(t *testing.T) {
	t.Parallel()
	for _, kind := range append([][2]string{{"bridge", "linux"}}, usually(append(slices.Clone(kindsOfLab), [2]string{"perhop", "ebpf"}), 0, 4)...) {
		t.Run(kind[0]+"/"+kind[1], func(t *testing.T) {
			t.Parallel()
			var s segment
			if kind[0] == "bridge" {
				s = bridgedSegment(t)
			} else {
				s = labSegment(t, kind[0], kind[1])
			}
			testenv.NeedPrograms(t, "keepalived", "dnsmasq", "dhclient", "arping")
			// Guests give a dead neighbour up after seconds, not most of a minute.
			s.sh("a", "for v in 4 6; do sysctl -w net.ipv$v.neigh.eth0.base_reachable_time_ms=1000 net.ipv$v.neigh.eth0.delay_first_probe_time=1; done")
			for _, peer := range []string{"10.0.0.2", "10.0.0.3", "10.0.0.4"} {
				s.await("a", "ping -c 1 -W 1 "+peer)
			}
			s.await("b", "ping -c 1 -W 1 10.0.0.3")
			for _, step := range []struct {
				name string
				run  func(segment)
			}{
				{"each announcement moves a virtual address", eachAnnouncementMoves},
				{"keepalived", func(s segment) { keepalivedRecovers(s, "") }},
				{"keepalived with a virtual MAC", func(s segment) { keepalivedRecovers(s, "use_vmac") }},
				{"a nested guest", nestedGuestTalks},
				{"made-up addresses have one owner", madeUpAddressesHaveOneOwner},
				{"autoconfiguration", guestConfiguresItself},
			} {
				t.Run(step.name, func(t *testing.T) {
					own := segment{t: t, guests: s.guests}
					if s.lab != nil {
						own.lab = &testLab{s.lab.Lab, t}
					}
					step.run(own)
				})
			}
		})
	}
}

func eachAnnouncementMoves(s segment) {
	const v4, v6 = "10.0.0.139", "fd00::100"
	move := func(holder, announce string) {
		s.sh(holder, fmt.Sprintf("ip addr add %s/32 dev eth0; ip addr add %s/128 dev eth0 preferred_lft 0; %s", v4, v6, announce))
		// A failed probe would leave the address tentative.
		s.await(holder, "ip -6 addr show dev eth0 -tentative | grep "+v6)
		s.leadsTo(holder, v4, v6)
		if s.lab != nil && announce == "" {
			s.lab.await("planner", "tinyfib endpoint list --node "+s.lab.endpoint(holder).Host, v6+" "+v4)
		}
		s.sh("a", "ip neigh flush all")
		s.leadsTo(holder, v4, v6)
		s.sh(holder, fmt.Sprintf("ip addr del %s/32 dev eth0; ip addr del %s/128 dev eth0", v4, v6))
	}
	move("c", "")
	s.withoutPlanner(func() {
		const notify = "sysctl -w net.ipv6.conf.eth0.ndisc_notify=1; "
		// Only the announcement can tell a, as it asks no more.
		s.sh("a", "sysctl -w net.ipv4.neigh.eth0.delay_first_probe_time=300 net.ipv4.neigh.eth0.locktime=0")
		move("b", notify+"arping -U -c 1 -I eth0 "+v4)
		move("c", notify+"arping -A -c 1 -I eth0 "+v4)
		s.sh("a", "sysctl -w net.ipv4.neigh.eth0.delay_first_probe_time=1")
	})
}

func keepalivedRecovers(s segment, option string) {
	const address, holds = "10.0.0.100", "ip addr | grep -q 10.0.0.100/"
	stop := map[string]func(){}
	for name, priority := range map[string]int{"b": 200, "c": 100} {
		dir := s.t.TempDir()
		// The master announces nothing when it hears the other.
		config := fmt.Sprintf("global_defs {\n vrrp_version 3\n vrrp_garp_lower_prio_repeat 0\n vrrp_garp_master_delay 0\n vrrp_lower_prio_no_advert true\n}\n"+
			"vrrp_instance pair {\n interface eth0\n %s\n virtual_router_id 7\n priority %d\n advert_int 0.3\n virtual_ipaddress {\n %s/24\n }\n}\n", option, priority, address)
		testenv.Check(s.t, os.WriteFile(filepath.Join(dir, "conf"), []byte(config), 0o644))
		stop[name] = s.daemon(name, fmt.Sprintf("keepalived --dont-fork --vrrp --no-syslog -f %s/conf -p %[1]s/pid -r %[1]s/vrrp.pid", dir))
	}
	s.await("b", holds)
	s.await("c", "! "+holds)
	s.leadsTo("b", address)

	s.sh("c", `nft 'add table ip deaf; add chain ip deaf in { type filter hook prerouting priority 0; }; add rule ip deaf in ip protocol 112 drop'`)
	s.await("c", holds)
	s.sh("c", "nft delete table ip deaf")
	s.await("c", "! "+holds)
	s.leadsTo("b", address)

	s.withoutPlanner(func() {
		stop["b"]()
		s.await("c", holds)
		s.leadsTo("c", address)
		if option != "" {
			s.restartAgent("h1")
			s.leadsTo("c", address)
		}
	})
}

func nestedGuestTalks(s segment) {
	s.guests["nested"] = testenv.Namespace(s.t)
	s.sh("b", fmt.Sprintf("ip link add link eth0 name inner address 02:00:00:00:00:0b netns %s type macvlan", s.guests["nested"]))
	s.sh("nested", "sysctl -w net.ipv6.conf.inner.disable_ipv6=0; ip link set inner up; ip addr add 10.0.0.120/24 dev inner; ip addr add fd00::bb/64 dev inner")
	s.leadsTo("b", "10.0.0.120", "fd00::bb")
	s.await("nested", "ping -c 1 -W 1 10.0.0.4")
	if s.lab != nil {
		s.sh("nested", "ip link set inner address 02:00:00:00:00:0c; ! ping -c 1 -W 0.5 10.0.0.4")
	}
	s.sh("nested", "ip link del inner")
}

func madeUpAddressesHaveOneOwner(s segment) {
	s.sh("a", "ip addr add fe80::aa/64 dev eth0 nodad; ip addr add fd00::aa/64 dev eth0 nodad; ping -c 1 -W 10 -I fd00::aa fd00::4")
	s.await("d", "ping -c 1 -W 1 fe80::aa%eth0")
	s.sh("c", "ip addr add fe80::aa/64 dev eth0")
	s.await("c", "ip addr show dev eth0 dadfailed | grep fe80::aa")
	s.sh("c", "ip addr del fe80::aa/64 dev eth0")
	if s.lab != nil {
		// Here port security differs from a bridge.
		before, watch := s.echoes("d"), s.lab.monitorAll("--reason=spoofed_ip", "--endpoint=c")
		for _, theirs := range []string{"fd00::aa", "fd00::1"} {
			s.sh("c", fmt.Sprintf("ip addr add %s/64 dev eth0 nodad; ping -c 2 -i 0.2 -W 0.3 -I %[1]s fd00::4 || true; ip addr del %[1]s/64 dev eth0", theirs))
		}
		if s.echoes("d") != before || s.lab.counters("h3").Dropped["spoofed_ip"] == 0 {
			s.t.Error("c sends from a's addresses, or is not counted")
		}
		watch.await("stdout", "fd00::aa")
	}
	s.sh("a", "ip addr del fd00::aa/64 dev eth0")
	s.sh("c", "ip addr add fd00::aa/64 dev eth0")
	s.leadsTo("c", "fd00::aa")

	s.withoutPlanner(func() {
		s.sh("c", "ip addr add fd00::cc/64 dev eth0")
		s.leadsTo("c", "fd00::cc")
		s.restartAgent("h3")
		s.leadsTo("c", "fd00::cc")
	})
	if s.lab != nil {
		s.lab.await("planner", "tinyfib endpoint list --node h3", "fd00::cc")
	}
}

func guestConfiguresItself(s segment) {
	dir := s.t.TempDir()
	for _, name := range []string{"a", "d"} {
		s.sh(name, "sysctl -w net.ipv6.conf.eth0.addr_gen_mode=3 net.ipv6.conf.eth0.use_tempaddr=2; ip -6 addr flush dev eth0 scope link; ip link set eth0 down; ip link set eth0 up")
		s.await(name, "ip -6 addr show dev eth0 scope link -tentative | grep stable-privacy")
	}
	s.sh("d", "ip addr add fd00::4/64 dev eth0 nodad")
	s.daemon("d", "dnsmasq --keep-in-foreground --conf-file=/dev/null --port=0 --user=root --interface=eth0 --enable-ra --ra-param=eth0,4"+
		" --dhcp-range=fd00::1000,fd00::2000,slaac --dhcp-leasefile="+dir+"/leases --pid-file="+dir+"/pid --log-facility="+dir+"/log")
	s.await("a", "ip -6 route | grep 'default via fe80'")
	s.daemon("a", "dhclient -6 -d -q -sf /bin/true -lf "+dir+"/lease -pf "+dir+"/client eth0")
	s.await("a", "grep iaaddr "+dir+"/lease")
	for _, kind := range []string{"temporary", "mngtmpaddr"} {
		addr := s.await("a", "ip -o -6 addr show dev eth0 scope global -tentative | grep "+kind+" | grep -o 'fd00[^/]*'")
		s.await("a", "ping -c 1 -W 1 -I "+addr+" fd00::4")
		s.await("d", "ping -c 1 -W 1 "+addr)
	}
}
