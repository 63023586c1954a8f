package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/tinyfib/tinyfib/internal/linux/nspace"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

// rack is some machines, each with a network, a name and a root of its own, on which packages can be installed.
type rack struct {
	t *testing.T
	// shared is /run/shared on each, and has their homes, their logs and the commands that stand in for real ones.
	shared   string
	machines map[string]machine
}

type machine struct {
	netns nspace.Name
	// pid keeps its mounts alive.
	pid int
}

func newRack(t *testing.T, standIns ...string) rack {
	needLab(t)
	testenv.NeedPrograms(t, "dpkg-deb", "systemd-sysusers", "systemd-analyze", "setpriv", "ping")
	r := rack{t, testenv.ShortDir(t), map[string]machine{}}
	// A copy, as the checkout may be on a file system that the machines' roots leave out.
	r.run(exec.Command("sh", "-ec", `cd "$1"; mkdir bin logs home checkout; cp "$(command -v tinyfib)" .
		for command in $3; do cp "$2/cmd/tinyfib/testdata/deploy/$command.sh" bin/$command; done
		cd "$2"; cp -r --parents scripts packaging docs examples api/*.proto README.md LICENSE bpf/LICENSE "$1/checkout"`, "sh", r.shared, testenv.Root(), strings.Join(standIns, " ")))
	t.Cleanup(func() {
		logs, _ := filepath.Glob(filepath.Join(r.shared, "logs", "*"))
		for _, path := range logs {
			if log, _ := os.ReadFile(path); t.Failed() {
				t.Logf("%s:\n%s", filepath.Base(path), log)
			}
		}
	})
	return r
}

func (r rack) run(cmd *exec.Cmd) string {
	r.t.Helper()
	out, err := cmd.CombinedOutput()
	if err != nil {
		r.t.Fatalf("%s: %v\n%s", cmd, err, out)
	}
	return string(out)
}

// boot starts a machine, all of whose processes end with its network namespace.
func (r rack) boot(name string) {
	testenv.Check(r.t, os.Mkdir(filepath.Join(r.shared, "home", name), 0o755))
	cmd := exec.Command("unshare", "--mount", "--uts", "testdata/deploy/boot.sh", name, r.t.TempDir(), r.shared)
	netns := testenv.Namespace(r.t)
	var complaint strings.Builder
	cmd.Stderr = &complaint
	out, err := cmd.StdoutPipe()
	testenv.Check(r.t, errors.Join(err, netns.Do(cmd.Start)))
	if line, _ := bufio.NewReader(out).ReadString('\n'); line != "booted\n" {
		testenv.Need(r.t, fmt.Errorf("cannot make a root on an overlay: %w: %s", cmd.Wait(), &complaint))
	}
	go cmd.Wait() //nolint:errcheck // only reaps it
	r.machines[name] = machine{netns, cmd.Process.Pid}
}

// on runs a script as a login on a machine would, and fails the test at the first command that fails.
func (r rack) on(name, script string) string {
	r.t.Helper()
	m, ok := r.machines[name]
	if !ok {
		r.t.Fatalf("there is no machine %q", name)
	}
	ctx, cancel := context.WithTimeout(r.t.Context(), 3*time.Minute)
	defer cancel()
	cmd := exec.CommandContext(ctx, "nsenter", "--target", strconv.Itoa(m.pid), "--mount", "--uts", "--net", "--pid", "bash", "-euo", "pipefail", "-c", "cd\n"+script)
	cmd.Env, cmd.WaitDelay = []string{"HOME=/run/shared/home/" + name, "PATH=/run/shared/bin:/usr/sbin:/usr/bin:/sbin:/bin"}, time.Second
	return r.run(cmd)
}

// cable joins two interfaces, which are down.
func (r rack) cable(a, aName, b, bName string) {
	r.run(exec.Command("ip", "link", "add", aName, "netns", string(r.machines[a].netns), "type", "veth", "peer", bName, "netns", string(r.machines[b].netns)))
}

// blocks returns the submatches of each fenced block of a page, which must all fit the pattern.
func blocks(t *testing.T, page, language, pattern string) [][]string {
	text, err := os.ReadFile(filepath.Join(testenv.Root(), "docs", page))
	testenv.Check(t, err)
	found := regexp.MustCompile("(?s)```"+language+"\n"+pattern+"```").FindAllStringSubmatch(string(text), -1)
	if fences := strings.Count(string(text), "```"); fences != 2*len(found) || fences == 0 {
		t.Fatalf("%s has %d fences, and %d blocks that the test can follow", page, fences, len(found))
	}
	return found
}

// deployBlocks returns those of the page's two ways. Each has the machines, and then the script.
func deployBlocks(t *testing.T) (twoCommands, byHand [][]string) {
	all := blocks(t, "deploy.md", "sh", "# on ([^\n]*)\n(.*?)")
	first := slices.IndexFunc(all, func(block []string) bool { return block[1] == "desk" })
	return all[:first], all[first:]
}

func TestDeployPage(t *testing.T) {
	t.Parallel()
	r := newRack(t, "make", "scp", "apt-get", "systemctl")
	r.boot("desk")
	r.on("desk", "ip link add management up type bridge; ip address add 192.0.2.9/24 dev management")
	for i, node := range []string{"h1", "h2", "s1"} {
		r.boot(node)
		r.cable("desk", node, node, "eth0")
		r.on("desk", "ip link set "+node+" up master management")
		r.on(node, fmt.Sprintf("ip link set lo up; ip link set eth0 up; ip address add 192.0.2.%d/24 dev eth0", i+1))
	}
	r.cable("h1", "eth1", "s1", "eth1")
	r.cable("h2", "eth1", "s1", "eth2")

	// What each of these commands must have brought about.
	checks := map[string]func(node, out string){
		"apt-get install": func(node, _ string) {
			r.on(node, "[ -d /sys/module/openvswitch ] || ovs-vsctl add-br tinyfib -- set Bridge tinyfib datapath_type=netdev fail_mode=secure")
			if node == "h1" {
				packageIsSound(r, node)
			}
		},
		"ping -c": func(_, out string) {
			if !strings.Contains(out, " 3 received") || !strings.Contains(out, "10.0.0.2 dev eth0 lladdr") || strings.Contains(out, "52:54:00:00:00:02") {
				t.Errorf("want three replies, by way of a label:\n%s", out)
			}
			servicesHaveLittlePower(r)
			cniPageWorks(r)
		},
		"apt-get purge": func(node, _ string) {
			if left := r.on(node, "ls /usr/bin/tinyfib /etc/default/tinyfib-* /sys/fs/bpf/tinyfib/* /var/lib/tinyfib/* 2>/dev/null || true; ovs-vsctl list-ports tinyfib 2>/dev/null || true"); left != "" {
				t.Errorf("left on %s:\n%s", node, left)
			}
		},
	}
	met := map[string]bool{}
	_, byHand := deployBlocks(t)
	for _, block := range byHand {
		for node := range strings.FieldsSeq(block[1]) {
			out := r.on(node, block[2])
			for command, check := range checks {
				if strings.Contains(block[2], command) {
					met[command] = true
					check(node, out)
				}
			}
		}
	}
	if len(met) != len(checks) {
		t.Errorf("of the commands that are checked, the page has only %v", met)
	}
}

func packageIsSound(r rack, node string) {
	if out := r.on(node, `systemd-analyze verify --man=no --recursive-errors=no /lib/systemd/system/tinyfib-*.service
		find /etc/systemd -name 'tinyfib*'`); out != "" {
		r.t.Errorf("the units are faulty, or enabled:\n%s", out)
	}
	// The scale is that of exposure, from 0 to 100. A unit without a sandbox has 96.
	r.on(node, `systemd-analyze security --offline=yes --threshold=20 /lib/systemd/system/tinyfib-planner.service
		systemd-analyze security --offline=yes --threshold=40 /lib/systemd/system/tinyfib-agent.service
		systemd-analyze security --offline=yes --threshold=30 /lib/systemd/system/tinyfib-renew.service
		grep -q TinyfibNoLeader /usr/share/tinyfib/alerts.yml
		CNI_COMMAND=VERSION /opt/cni/bin/tinyfib-cni | grep supportedVersions
		. /usr/share/bash-completion/completions/tinyfib; complete -p tinyfib
		grep -q compdef /usr/share/zsh/vendor-completions/_tinyfib`)
}

func servicesHaveLittlePower(r rack) {
	const netAdmin, netRaw, perfmon, bpf = 1 << 12, 1 << 13, 1 << 38, 1 << 39
	for service, want := range map[string]string{"planner": "tinyfib 0000000000000000", "agent": fmt.Sprintf("root %016x", netAdmin|netRaw|perfmon|bpf)} {
		got := r.on("h1", "cd /proc/$(cat /run/tinyfib-"+service+".pid); echo $(stat -c %U .) $(sed -n 's/^CapEff://p' status)")
		if got != want+"\n" {
			r.t.Errorf("the %s runs as %s, want %s", service, got, want)
		}
	}
	// An agent that lacked a capability would fall back, and warn.
	if out := r.on("h1", "tinyfib status"); len(regexp.MustCompile(`(?m) ebpf .* ok$`).FindAllString(out, -1)) != 3 {
		r.t.Errorf("not all nodes use the fast path without a warning:\n%s", out)
	}
}

func (r rack) installCNITool() {
	cnitool, err := exec.Command("go", "tool", "-n", "cnitool").Output()
	testenv.Need(r.t, err)
	r.run(exec.Command("cp", strings.TrimSpace(string(cnitool)), filepath.Join(r.shared, "bin", "cnitool")))
}

// cniPageWorks gives h1 the configuration of cni.md, and a container that talks to the guest on h2.
func cniPageWorks(r rack) {
	r.installCNITool()
	r.on("desk", "cd fabric; ./tinyfib certs issue cni h1; scp -rp cni-h1 root@h1:")
	r.on("h2", "ip -n vm2 route add 10.0.0.0/16 dev eth0")
	r.on("h1", "mv cni-h1 /etc/tinyfib/cni; mkdir -p /etc/cni/net.d; cat >/etc/cni/net.d/10-fabric.conflist <<'EOF'\n"+blocks(r.t, "cni.md", "json", "(.*?)")[0][1]+`EOF
		export CNI_PATH=/usr/lib/cni
		ip netns add box
		cnitool add fabric /run/netns/box
		ip netns exec box ping -c 1 -w 60 10.0.0.2
		cnitool del fabric /run/netns/box`)
}
