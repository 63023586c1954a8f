package main

import (
	"cmp"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/tinyfib/tinyfib/internal/control/certs"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

// The planner is at 192.0.2.1, and all that calls it is on another machine.
func TestMutualTLSBetweenMachines(t *testing.T) {
	t.Parallel()
	hostNS, ovsDir := testenv.OVS(t)
	control, host := site{t, testenv.Namespace(t)}, site{t, hostNS}
	testenv.Veth(t, control.ns, host.ns, "mgmt")
	for s, address := range map[site]string{control: "192.0.2.1/24", host: "192.0.2.2/24"} {
		testenv.Check(t, s.within(exec.Command("sh", "-c", `ip link set lo up && ip address add "$0" dev mgmt`, address).Run))
	}
	dir := testenv.ShortDir(t)
	in := func(name string) string { return filepath.Join(dir, name) }
	as := func(name string) string { return "--certs=" + in(name) }
	ca, at := "--ca="+in("ca"), "--planner=192.0.2.1:6670"
	host.must("certs", "init", ca)
	for role, name := range map[string]string{"planner": "p1", "admin": "alice", "viewer": "bob", "agent": "h1", "cni": "h2"} {
		host.must("certs", "issue", role, name, ca, "--out", in(role))
	}
	host.must("certs", "init", "--ca", in("other"))
	host.must("certs", "issue", "admin", "alice", "--ca", in("other"), "--out", in("stranger"))

	serve := []string{"planner", "--state", in("state.db"), "--listen", "192.0.2.1:6670", "--listen", "127.0.0.1:6670", "--insecure-agent-listen", "192.0.2.1:6671"}
	control.refused("needs mutual TLS", serve...)
	control.refused("holds the certificate of agent h1", append(serve, as("agent"))...)
	planner := control.start(append(serve, as("planner"))...)
	planner.awaitLog("can read any node's rules")
	host.awaitStatus(anyStatus, at, as("viewer"))

	file := fabricOf(t, 1)
	host.refused("if it wants TLS, give --certs", "apply", file, at)
	host.refused("is not the authority in", "apply", file, at, as("stranger"))
	host.refused("viewer bob may not call", "apply", file, at, as("viewer"))
	host.refused("agent h1 may not call", "apply", file, at, as("agent"))
	host.refused("which only serves", "apply", file, at, as("planner"))
	host.refused("may not call", "apply", file, "--planner=192.0.2.1:6671")
	host.refused("does not speak TLS", "status", "--planner=192.0.2.1:6671", as("admin"))
	host.refused("viewer bob may not call", "backup", in("backup"), at, as("viewer"))
	control.awaitStatus(func(status fabricStatus) bool { return status.Generation == 0 }, "--planner=127.0.0.1:6670")
	control.must("status", "--planner=127.0.0.1:6670", as("viewer"))
	host.refused("agent h1 may not call", "view", at, as("agent"))
	host.refused("may not call", "view", "--planner=192.0.2.1:6671")
	host.start("view", at, as("viewer")).awaitLog("Open that")
	host.must("apply", file, at+",192.0.2.1:6672", as("admin"))
	host.must("backup", in("backup"), at, as("admin"))

	host.must("endpoint", "add", "pod", "h2", "--address=10.0.0.50/24", at, as("cni"))
	host.refused("for that node only", "endpoint", "add", "other", "h1", "--address=10.0.0.51/24", at, as("cni"))
	host.refused("e0", "endpoint", "add", "e0", "h2", "--replace", "--address=10.0.0.1/24", at, as("cni"))
	host.refused("e0", "endpoint", "delete", "e0", at, as("cni"))
	if own := host.must("endpoint", "list", at, as("agent")); !strings.Contains(own, "10.0.0.1") || strings.Contains(own, "pod") {
		t.Errorf("the agent of h1 sees:\n%s", own)
	}
	host.must("endpoint", "delete", "pod", at, as("cni"))

	agent := host.startAgent(ovsDir, at, as("agent"))
	host.awaitStatus(h1Has(1), at, as("viewer"))

	install := func(from, to string, files ...string) {
		for _, name := range files {
			data, err := os.ReadFile(filepath.Join(in(from), name))
			testenv.Check(t, err)
			testenv.Check(t, os.WriteFile(filepath.Join(in(to), name), data, 0o600))
		}
	}
	host.must("certs", "revoke", "agent", "h1", ca)
	install("ca", "planner", certs.RevokedFile)
	agent.awaitLog("the certificate of agent h1 is revoked")
	host.awaitStatus(func(status fabricStatus) bool { return !h1Has(0)(status) }, at, as("viewer"))
	host.must("certs", "issue", "agent", "h1", ca, "--out", in("rebuilt"))
	install("rebuilt", "agent", certs.CertFile, "key.pem")
	host.awaitStatus(h1Has(1), at, as("viewer"))

	authority, err := certs.OpenAuthority(in("ca"))
	testenv.Check(t, err)
	_, err = authority.Renew(in("planner"), -time.Minute)
	testenv.Check(t, cmp.Or(err, authority.Close()))
	planner.awaitLog("the certificate of planner p1 expired")
	host.refused("the certificate of planner p1 expired", "status", at, as("viewer"))
	host.must("certs", "renew", in("planner"), ca)
	host.awaitStatus(h1Has(1), at, as("viewer"))
}
