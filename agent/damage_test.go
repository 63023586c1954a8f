package agent

import (
	"bytes"
	"encoding/json"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"google.golang.org/protobuf/proto"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/datapath"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/control/rpc"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
	"github.com/tinyfib/tinyfib/internal/testutil/testframes"
)

func TestADamagedStateIsNeverInstalled(t *testing.T) {
	files, err := openState(t.TempDir(), "br")
	testenv.Check(t, err)
	defer files.close()
	saved := &savedState{Version: stateVersion, Node: "h1", Generation: 7, Stamp: "stamp", Cookies: []uint64{1, 2}, pipeline: new(testframes.New(t, "h1-wildcard").Pipeline)}
	testenv.Check(t, files.write(saved))
	want, err := files.read()
	testenv.Check(t, err)
	sound, err := os.ReadFile(files.path)
	testenv.Check(t, err)

	// The update of the last one says that more is to come.
	damaged := [][]byte{{}, []byte("null"), []byte("[]"), []byte(`{"version": -1}`), []byte(`{"version": 2, "node": "h1"}`), []byte(`{"version": 1, "node": "h1"}`), unfinishedState(t)}
	random := rand.New(rand.NewPCG(1, 2))
	for range testenv.Cases(300) {
		flipped := bytes.Clone(sound)
		flipped[random.IntN(len(sound))] ^= 1 << random.IntN(8)
		damaged = append(damaged, flipped, sound[:random.IntN(len(sound))])
	}
	for i, data := range damaged {
		testenv.Check(t, os.WriteFile(files.path, data, 0o600))
		if got, err := files.read(); err == nil && !reflect.DeepEqual(got, want) {
			t.Fatalf("case %d is read as another state: %.80q", i, data)
		}
	}
}

// Version 1 has no checksum, so whatever passes for rules reaches all that reads them.
func TestFlippedRulesOfVersion1CauseNoPanic(t *testing.T) {
	random, read := rand.New(rand.NewPCG(1, 2)), 0
	for _, name := range []string{"h1", "h1-wildcard"} {
		p := testframes.New(t, name).Pipeline
		sound, err := proto.Marshal(rpc.Encode(flow.Pipeline{Ports: p.Ports, Rules: p.Rules, Paths: p.Paths}))
		testenv.Check(t, err)
		for range testenv.Cases(1000) {
			flipped := bytes.Clone(sound)
			flipped[random.IntN(len(sound))] ^= 1 << random.IntN(8)
			data, err := json.Marshal(savedState{Version: 1, Update: flipped})
			testenv.Check(t, err)
			state, err := decodeState(data)
			if err != nil {
				continue
			}
			read++
			faults := map[flow.Link]flow.Trouble{}
			for _, port := range state.pipeline.Ports {
				faults[port.Link] = flow.Failed
			}
			rerouted, _ := state.pipeline.Avoiding(faults)
			wiring{}.rules(&rerouted)
			rulesFor(&rerouted, nil)
		}
	}
	if read == 0 {
		t.Error("no flipped state was read")
	}
}

func unfinishedState(t *testing.T) []byte {
	update, err := proto.Marshal(&api.Update{More: true})
	testenv.Check(t, err)
	data, err := json.Marshal(savedState{Version: 1, Node: "h1", Update: update})
	testenv.Check(t, err)
	return data
}

func TestAStateThatIsNoFileHoldsNothingUp(t *testing.T) {
	for _, create := range []func(string) error{
		func(path string) error { return unix.Mkfifo(path, 0o600) },
		func(path string) error { return os.Mkdir(path, 0o700) },
	} {
		var log strings.Builder
		config := Config{Node: "h1", StateDir: t.TempDir(), Log: slog.New(slog.NewTextHandler(&log, nil))}
		testenv.Check(t, create(filepath.Join(config.StateDir, "agent-.state")))
		c, err := openCheckpointer(config)
		testenv.Check(t, err)
		c.close(nil)
		if !strings.Contains(log.String(), "remove it") {
			t.Errorf("the log has %q", &log)
		}
	}
}

func FuzzState(f *testing.F) {
	f.Add([]byte(`{"version": 1, "node": "h1", "update": "CAE="}`))
	f.Fuzz(func(t *testing.T, data []byte) {
		if state, err := decodeState(data); err == nil && state.pipeline == nil {
			t.Error("there is neither a pipeline nor an error")
		}
	})
}

func TestDamagedPinsAreReplaced(t *testing.T) {
	t.Parallel()
	r := newRig(t, EBPF, datapath.TCX, threePorts)
	pipeline := toPort(threePorts, 2)
	r.reconcile(pipeline, false)
	r.close()
	pins := filepath.Join(r.PinDir, "v1")
	links, err := filepath.Glob(filepath.Join(pins, "*-*"))
	testenv.Check(t, err)
	foreignMap := func(path string) error {
		m, err := ebpf.NewMap(&ebpf.MapSpec{Type: ebpf.Hash, KeySize: 1, ValueSize: 1, MaxEntries: 1})
		if err != nil {
			return err
		}
		defer m.Close()
		return m.Pin(path)
	}
	folder := func(path string) error { return os.MkdirAll(filepath.Join(path, "inner"), 0o700) }
	// succeed returns what the new agent has logged.
	succeed := func() string {
		var log strings.Builder
		config := r.Config
		config.Log = slog.New(slog.NewTextHandler(&log, nil))
		testenv.Check(t, r.succeed(config, datapath.TCX, pipeline))
		for _, port := range pipeline.Ports {
			testenv.Eventually(t, func() error {
				if ids := r.programs(port.Interface); len(ids) != 1 {
					return fmt.Errorf("%s has the programs %v: %s", port.Interface, ids, &log)
				}
				return nil
			})
		}
		return log.String()
	}
	for _, path := range []string{filepath.Join(pins, "counters"), filepath.Join(pins, "tallies"), links[0], filepath.Join(pins, "xdp-999"), pins} {
		for _, replace := range []func(string) error{foreignMap, folder} {
			testenv.Check(t, os.RemoveAll(path))
			testenv.Check(t, replace(path))
			if log := succeed(); strings.Contains(log, "falling back") || path != pins && !strings.Contains(log, path) {
				t.Errorf("with a damaged %s: %s", path, log)
			}
		}
	}
	if log := succeed(); log != "" {
		t.Errorf("with sound pins: %s", log)
	}
	testenv.Check(t, folder(filepath.Join(r.PinDir, "v2", "tcx-1")))
	if log := succeed(); !strings.Contains(log, "a later tinyfib") {
		t.Errorf("with a later version's pins: %s", log)
	}
	testenv.Check(t, foreignMap(filepath.Join(pins, "tcx-999")))
	testenv.Check(t, datapath.Remove(r.PinDir))
}
