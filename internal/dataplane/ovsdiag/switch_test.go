package ovsdiag

import (
	"context"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/tinyfib/tinyfib/internal/linux/ovsd"
	"github.com/tinyfib/tinyfib/internal/model/frames"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

func expectError(t *testing.T, err error, want string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), want) {
		t.Errorf("got %v, want %q", err, want)
	}
}

func TestReadsOfARealSwitch(t *testing.T) {
	ns, dir := testenv.OVS(t)
	s := Switch{Database: filepath.Join(dir, "db.sock")}
	run := func(command string) string {
		words := strings.Fields(command)
		out, err := ovsd.Instance{Netns: ns, Dir: dir}.Run(t.Context(), words[0], words[1:]...)
		testenv.Check(t, err)
		return out
	}

	version, err := s.Version(t.Context())
	if banner, _, _ := strings.Cut(run("ovs-vswitchd --version"), "\n"); version != banner || err != nil {
		t.Errorf("the version is %q (%v), want %q", version, err, banner)
	}
	// The database spells a set of none, of one and of several values in different ways.
	for _, step := range []struct {
		command string
		want    *BridgeSettings
	}{
		{"add-br other -- set Bridge other datapath_type=netdev", nil},
		{"--no-wait add-br br0", &BridgeSettings{}},
		{
			"set Bridge br0 datapath_type=netdev fail_mode=secure protocols=OpenFlow14",
			&BridgeSettings{Userspace: true, FailMode: "secure", Protocols: []string{"OpenFlow14"}},
		},
		{
			"add Bridge br0 protocols OpenFlow15 -- set-controller br0 unix:" + dir + "/br0.controller",
			&BridgeSettings{Userspace: true, FailMode: "secure", Protocols: []string{"OpenFlow14", "OpenFlow15"}, HasController: true},
		},
	} {
		run("ovs-vsctl " + step.command)
		got, err := s.Bridge(t.Context(), "br0")
		testenv.Check(t, err)
		if diff := cmp.Diff(step.want, got); diff != "" {
			t.Errorf("after %s:\n%s", step.command, diff)
		}
	}

	// A name stays one argument, whatever is in it.
	frame := mustRead(t, frames.UDP(alice, bob, nil))
	_, err = s.translate(t.Context(), "br0", 1, frame)
	testenv.Check(t, err)
	for _, name := range []string{"br0 in_port=1", `br0","in_port=1`, "br0;br0"} {
		_, err := s.translate(t.Context(), name, 1, frame)
		expectError(t, err, "refuses ofproto/trace: "+name+": unknown bridge")
	}
}

// standIn returns a switch whose two daemons read a request, and then do as told.
func standIn(t *testing.T, reply func(net.Conn)) Switch {
	dir := testenv.ShortDir(t)
	testenv.Check(t, os.WriteFile(filepath.Join(dir, "ovs-vswitchd.pid"), []byte("7\n"), 0o600))
	for _, socket := range []string{"db.sock", "ovs-vswitchd.7.ctl"} {
		listener, err := net.Listen("unix", filepath.Join(dir, socket))
		testenv.Check(t, err)
		t.Cleanup(func() { testenv.Check(t, listener.Close()) })
		go func() {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			defer conn.Close()
			_, _ = conn.Read(make([]byte, 4096)) // the caller shows a failure
			reply(conn)
		}()
	}
	return Switch{Database: filepath.Join(dir, "db.sock")}
}

func TestDaemonsThatDoNotAnswer(t *testing.T) {
	for name, c := range map[string]struct {
		Switch
		want string
	}{
		"absent": {Switch{Database: filepath.Join(t.TempDir(), "db.sock")}, "cannot reach ovs"},
		"frozen": {standIn(t, func(net.Conn) { <-t.Context().Done() }), "has not answered in time"},
		// What matters here is that the call returns, with either error.
		"dies within a reply": {standIn(t, func(conn net.Conn) { _, _ = conn.Write([]byte(`{"id":"1","result":[`)) }), "ovs"},
	} {
		t.Run(name, func(t *testing.T) {
			soon := func() context.Context {
				ctx, cancel := context.WithTimeout(t.Context(), 200*time.Millisecond)
				t.Cleanup(cancel)
				return ctx
			}
			_, err := c.Version(soon())
			expectError(t, err, c.want)
			_, err = c.Bridge(soon(), "br0")
			expectError(t, err, c.want)
		})
	}
}

// The library drops the error, and what is left looks like a database without that bridge.
func TestAFailedSelectIsNotTakenForAMissingBridge(t *testing.T) {
	s := standIn(t, func(conn net.Conn) {
		_, _ = conn.Write([]byte(`{"id":"1","error":null,"result":[{"error":"syntax error"},null]}`))
		<-t.Context().Done()
	})
	_, err := s.Bridge(t.Context(), "br0")
	expectError(t, err, "refuses to list its bridges")
}
