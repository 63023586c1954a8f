package main

import (
	"errors"
	"fmt"
	"os/exec"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/tinyfib/tinyfib/internal/control/certs"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

// twoHosts has h1 and h2 on a router, by eth0, and on a learning switch, by eth1.
func twoHosts(t *testing.T) rack {
	r := newRack(t, "make", "apt-get", "systemctl")
	testenv.NeedPrograms(t, "nft")
	r.boot("net")
	r.on("net", "ip link add switch up type bridge; echo 1 >/proc/sys/net/ipv4/ip_forward")
	for i, host := range []string{"h1", "h2"} {
		r.boot(host)
		r.cable("net", "to-"+host, host, "eth0")
		r.cable("net", "port-"+host, host, "eth1")
		r.on("net", fmt.Sprintf("ip link set port-%s up master switch; ip link set to-%[1]s up; ip address add 192.0.2.%d/30 dev to-%[1]s", host, 4*i+2))
		r.on(host, fmt.Sprintf("ip link set lo up; ip link set eth0 up; ip address add 192.0.2.%d/30 dev eth0; ip route add default via 192.0.2.%d", 4*i+1, 4*i+2))
	}
	return r
}

// inventory lists what the commands may change on a machine. Open vSwitch keeps its datapath's interface once it has made it.
func (r rack) inventory(host string) string {
	return r.on(host, `find /etc/tinyfib /etc/default /var/lib/tinyfib* /run/tinyfib* /sys/fs/bpf/tinyfib -printf '%p\n' 2>/dev/null | sort || true
		ip -br link | awk '$1 !~ /^(ep-|ovs-)/ {print $1, $4}'
		for link in eth0 eth1; do tc filter show dev $link ingress; done
		nft list ruleset
		ovs-vsctl list-br
		for process in /proc/[0-9]*; do
			if [ $process/ns/net -ef /proc/self/ns/net ] && [[ $(readlink $process/exe) = */tinyfib ]]; then tr '\0' ' ' <$process/cmdline; fi
		done 2>/dev/null`)
}

func (r rack) expectInventory(host, want, when string) {
	r.t.Helper()
	if diff := cmp.Diff(want, r.inventory(host)); diff != "" {
		r.t.Errorf("%s has changed %s:\n%s", host, when, diff)
	}
}

// says runs a command that must end with a status, and print something.
func (r rack) says(host, command string, status int, want string) {
	r.t.Helper()
	if out := r.on(host, command+` && echo "status 0" || echo "status $?"`); !strings.Contains(out, want) || !strings.HasSuffix(out, fmt.Sprintln("status", status)) {
		r.t.Errorf("%s on %s: want %q and status %d:\n%s", command, host, want, status, out)
	}
}

var printedToken = regexp.MustCompile(`(?m)^tinyfib join (\S+)$`)

// The page is followed as it stands with the package, whose units run the daemons on h1. It is then followed for
// a plain fabric, with the bare program.
func TestTwoCommands(t *testing.T) {
	t.Parallel()
	for kind, changes := range map[string]*strings.Replacer{
		"vxlan": strings.NewReplacer(),
		"plain": strings.NewReplacer("./tinyfib_*.deb", "", "tinyfib init", "tinyfib init --interface eth1"),
	} {
		t.Run(kind, func(t *testing.T) {
			t.Parallel()
			r := twoHosts(t)
			if kind == "vxlan" {
				r.on("net", "make deb; cp bin/*.deb ../h1; cp bin/*.deb ../h2")
			} else {
				r.run(exec.Command("ln", "-s", "../tinyfib", r.shared+"/bin"))
			}
			followTwoCommands(r, kind, changes)
		})
	}
}

func followTwoCommands(r rack, kind string, changes *strings.Replacer) {
	var token string
	bare, pinged := map[string]string{}, false
	page, _ := deployBlocks(r.t)
	for _, block := range page {
		for host := range strings.FieldsSeq(block[1]) {
			script := strings.TrimSpace(strings.ReplaceAll(changes.Replace(block[2]), "TOKEN", token))
			setsUp := strings.HasPrefix(script, "tinyfib init") || strings.HasPrefix(script, "tinyfib join")
			if setsUp {
				bare[host] = r.inventory(host)
				r.says(host, script+" --dry-run 2>/dev/null", 0, "on the "+kind+" switch")
				r.expectInventory(host, bare[host], "in a dry run")
			}
			out := r.on(host, script)
			if match := printedToken.FindStringSubmatch(out); match != nil {
				token = match[1]
			}
			switch {
			case strings.HasPrefix(script, "apt-get") && kind == "vxlan" && host == "h1":
				r.on(host, "mkdir -p /run/systemd/system")
			case setsUp:
				r.says(host, script, 0, "nothing to change")
			case strings.Contains(script, "ping -c"):
				pinged = true
				guestsAreConnectedAndApart(r, out)
				joinedHostsWork(r, kind)
			case strings.HasPrefix(script, "tinyfib leave"):
				r.expectInventory(host, bare[host], "after leaving")
				r.says(host, "tinyfib leave", 0, "nothing to change")
				delete(bare, host)
			}
		}
	}
	if !pinged || len(bare) > 0 {
		r.t.Error("the page has no ping, or does not undo all")
	}
}

func guestsAreConnectedAndApart(r rack, out string) {
	if !strings.Contains(out, " 3 received") || !strings.Contains(out, "vm3 is in another network") {
		r.t.Errorf("want replies from vm2 only:\n%s", out)
	}
	// The same guest answers once it is in the same network.
	r.on("h1", `tinyfib endpoint add vm3 h2 --mac 52:54:00:00:00:03 --address 10.0.0.3/24 --replace --wait 60s
		ip -n vm1 neigh flush all
		ip netns exec vm1 ping -c 1 -w 60 -s 1422 -M do 10.0.0.3`)
}

func joinedHostsWork(r rack, kind string) {
	r.says("h2", "tinyfib endpoint list", 0, "vm2")
	r.says("h2", "tinyfib token create", 1, "cni h2 may not")
	r.says("h2", "tinyfib leave", 1, "still has the endpoints")
	r.says("h1", "tinyfib leave", 1, "has the planner of h2")
	r.says("h1", "tinyfib export >f.yaml; tinyfib apply f.yaml --dry-run", 0, "the rules of 0 nodes")
	r.says("h1", "tinyfib renew", 0, "no certificate is due")
	r.says("h1", "tinyfib renew --all | wc -l", 0, "4\n")
	if kind != "vxlan" {
		return
	}
	r.says("h1", "stat -c %U /proc/$(cat /run/tinyfib-planner.pid); setpriv --reuid tinyfib --regid tinyfib --init-groups cat /etc/tinyfib/ca/ca-key.pem", 1, "tinyfib\ncat")
	r.installCNITool()
	config := regexp.MustCompile(`(?s)"planner".*"ipam"`).ReplaceAllString(blocks(r.t, "cni.md", "json", "(.*?)")[0][1], `"ipam"`)
	r.on("h1", "ip -n vm1 route add 10.0.0.0/16 dev eth0")
	r.on("h2", "mkdir -p /etc/cni/net.d; cat >/etc/cni/net.d/10-fabric.conflist <<'EOF'\n"+config+`EOF
		export CNI_PATH=/usr/lib/cni
		tinyfib renew --all
		ip netns add box
		cnitool add fabric /run/netns/box
		ip netns exec box ping -c 1 -w 60 10.0.0.1
		cnitool del fabric /run/netns/box`)
}

func TestInitAndJoinRefuseAndRecover(t *testing.T) {
	t.Parallel()
	r := twoHosts(t)
	r.run(exec.Command("ln", "-s", "../tinyfib", r.shared+"/bin"))
	r.says("h1", "tinyfib init --datapath ovs", 1, "Open vSwitch does not answer")
	bare := map[string]string{}
	for _, host := range []string{"h1", "h2"} {
		r.on(host, "apt-get install openvswitch-switch")
		bare[host] = r.inventory(host)
	}
	const init, join = "tinyfib init --datapath ovs ", "tinyfib join --datapath ovs "
	r.says("h1", init+"--interface eth0", 2, "would stop working")
	r.says("h1", init+"--interface eth9", 2, "no interface")
	r.says("h1", init+"--address 192.0.2.77", 2, "cannot reach this one")
	r.says("h1", init+"--node underlay", 2, "underlay")
	r.says("h1", "mkdir -p /etc/tinyfib/agent; "+init, 1, "set up by hand")
	r.on("h1", "rmdir /etc/tinyfib/agent; rmdir /etc/tinyfib || true")
	r.expectInventory("h1", bare["h1"], "by refusals")

	// Each run is killed as soon as it has made one more thing.
	killedAt := func(host, command string, paths ...string) {
		for _, path := range paths {
			r.on(host, command+" >/dev/null 2>&1 & until [ -e "+path+" ] || ! kill -0 $!; do sleep 0.002; done; kill -KILL $! || true; wait; [ -e "+path+" ]")
		}
	}
	killedAt("h1", init, "/etc/tinyfib/host.json", "/etc/tinyfib/planner", "/run/tinyfib/planner.pid", "/etc/tinyfib/cni/key.pem", "/etc/tinyfib/agent/cert.pem")
	token := strings.TrimSpace(r.on("h1", init+"2>/dev/null | cut -d ' ' -f 3"))
	r.says("h1", init+"--node other", 1, "another --node")

	r.says("h2", join+token[:len(token)-3], 2, "cut short")
	r.says("h2", join+token+" --node h1", 1, "the name h1 is taken")
	r.says("h2", join+token+" --interface eth1", 2, "cannot tunnel over eth1")
	r.expectInventory("h2", bare["h2"], "by refusals")
	killedAt("h2", join+token, "/etc/tinyfib/cni/key.pem", "/etc/tinyfib/agent/cert.pem")
	// This is what a lost reply leaves: the keys, and a token that is used up.
	r.says("h2", "rm -f /etc/tinyfib/*/c*.pem; echo "+token+" | "+join+"-", 0, "h2 is in the fabric")

	// The planner's and the signer's certificates have expired, and one of h2 is damaged.
	folders := fmt.Sprintf("/proc/%d/root/etc/tinyfib/", r.machines["h1"].pid)
	authority, err := certs.OpenAuthority(folders + "ca")
	testenv.Check(t, err)
	_, err1 := authority.Renew(folders+"planner", -time.Minute)
	_, err2 := authority.Renew(folders+"signer", -time.Minute)
	testenv.Check(t, errors.Join(err1, err2, authority.Close()))
	r.says("h1", "tinyfib renew", 0, "renewed /etc/tinyfib/signer\nrenewed /etc/tinyfib/planner\nstatus")
	r.on("h2", `echo damaged >/etc/tinyfib/cni/cert.pem
		tinyfib renew --every 1s &
		until tinyfib endpoint list; do sleep 0.1; done
		kill $!; wait $!`)

	r.on("h1", "kill $(cat /run/tinyfib/planner.pid); flock /run/tinyfib/planner.pid true")
	r.says("h2", "tinyfib leave", 1, "cannot reach the planner")
	r.says("h1", init, 0, "start `tinyfib planner`")
	r.on("h1", "tinyfib host remove h2")
	r.says("h2", "tinyfib renew --all", 1, "no member")
	r.says("h2", join+token, 1, "used up")
	for _, host := range []string{"h2", "h1"} {
		r.on(host, "tinyfib leave")
		r.expectInventory(host, bare[host], "after leaving")
	}
}
