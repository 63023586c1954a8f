package main

import (
	"encoding/json"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

// releasedCabling has the nodes of stagedNodes.
const releasedCabling = `version: 1
table_size: 64
switches: [leaf1, leaf2, spine1, spine2]
hosts: [h1, h2, h3]
links:
  - [h1:1, leaf1:1]
  - [h2:1, leaf2:1]
  - [h3:1, leaf2:2]
  - [leaf1:3, spine1:1]
  - [leaf1:4, spine2:1]
  - [leaf2:3, spine1:2]
  - [leaf2:4, spine2:2]
`

const releasedFabric = releasedCabling + `networks:
  - red
  - name: blue
    policy:
      default: deny
      rules:
        - {name: ping, action: allow, protocol: [icmp, icmpv6]}
        - {name: web, action: allow, protocol: tcp, dst_port: [80, 8000-8080]}
endpoints:
  - {name: a, host: h1, network: red, addresses: [10.0.0.1/24, "fd00::1/64"], routes: [192.0.2.0/24]}
  - {name: b, host: h2, network: red, addresses: [10.0.0.2/24, "fd00::2/64"], virtual: [10.0.0.100]}
  - {name: c, host: h3, network: red, addresses: [10.0.0.3/24], virtual: [10.0.0.100]}
  - {name: x, host: h2, network: blue, addresses: [10.0.0.1/24]}
  - {name: y, host: h1, network: blue, addresses: [10.0.0.2/24]}
  - {name: metal, switch: leaf2, port: 8, network: red, addresses: [10.0.0.4/24]}
`

// fillState gives a planner some of all that it stores: a fabric and the one before, edits of endpoints in the journal,
// an endpoint's old label, ports that are up and one that is not, a claim, and flows.
func fillState(p *stagedPlanner, applyFlags ...string) {
	p.acknowledge(anyGeneration)
	earlier := releasedFabric + "  - {name: earlier, host: h3, network: red, addresses: [10.0.0.5/24]}\n"
	for _, text := range []string{earlier, releasedFabric} {
		p.must(append([]string{"apply", writeFabric(p.t, text), "--wait=60s"}, applyFlags...)...)
	}
	p.must("endpoint", "add", "moved", "h1", "--network=red", "--address=10.0.0.6/24", "--iface-id=some-uuid", "--wait=60s")
	p.must("endpoint", "move", "moved", "h3", "--wait=60s")
	p.must("endpoint", "add", "deleted", "h2", "--network=red", "--address=10.0.0.7/24", "--wait=60s")
	p.must("endpoint", "delete", "deleted")
	p.must("endpoint", "add", unplugged, "h2", "--network=red", "--address=10.0.0.8/24")
	claim := &api.Claim{Endpoint: "c", Address: netip.MustParseAddr("10.0.0.100").AsSlice()}
	p.agents["h3"].send(&api.AgentMessage{Kind: &api.AgentMessage_Claim{Claim: claim}})
	p.await(func(*api.StatusResponse) bool {
		return strings.Contains(p.must("endpoint", "list", "--node=h3"), "10.0.0.100")
	})
	p.settle()
	if p.status().GetFlows() != nil {
		p.startFlow("h1", "h2")
		p.startFlow("h3", "h1")
		p.await(func(status *api.StatusResponse) bool { return status.GetFlows().GetRouted() == 2 })
	}
}

// beginRollout takes a cable away, and lets the agents acknowledge only some of the steps.
func beginRollout(p *stagedPlanner, steps uint64) {
	fillState(p)
	before := p.status().GetGeneration()
	p.acknowledge(before + steps)
	p.must("apply", writeFabric(p.t, strings.Replace(releasedFabric, "  - [leaf1:3, spine1:1]\n", "", 1)))
	p.await(func(status *api.StatusResponse) bool { return status.GetGeneration() == before+steps+1 })
}

var releasedStates = map[string]func(*stagedPlanner){
	"labels":            func(p *stagedPlanner) { fillState(p) },
	"spread":            func(p *stagedPlanner) { fillState(p, "--spread") },
	"wildcard":          func(p *stagedPlanner) { fillState(p, "--scheme=wildcard") },
	"perhop":            func(p *stagedPlanner) { fillState(p, "--scheme=perhop") },
	"portstack":         func(p *stagedPlanner) { fillState(p, "--scheme=portstack") },
	"energy":            func(p *stagedPlanner) { fillState(p, "--energy") },
	"energy-wildcard":   func(p *stagedPlanner) { fillState(p, "--energy", "--scheme=wildcard") },
	"rollout-preparing": func(p *stagedPlanner) { beginRollout(p, 0) },
	"rollout-moving":    func(p *stagedPlanner) { beginRollout(p, 1) },
	"scheme-change": func(p *stagedPlanner) {
		fillState(p)
		p.acknowledge(noGeneration)
		p.must("apply", writeFabric(p.t, releasedFabric), "--scheme=wildcard")
	},
}

// opened describes a planner whose agents have acknowledged nothing.
func opened(p *stagedPlanner) []string {
	return prefixed("opened", append(p.contents(), fmt.Sprint("generation ", p.status().GetGeneration())))
}

// lastWords describes a planner that has written a state, and kills it.
func lastWords(p *stagedPlanner) []string {
	time.Sleep(time.Second) // nothing shows when the last flow is stored as open
	facts := opened(p)
	p.kill()
	return facts
}

// relayRule matches the rules, and the port, for virtual and made-up addresses. The first release answered for the
// one kind and dropped the other. Who holds a virtual address is compared among the endpoints, and these
// rules by [fixtures.expectRelays].
var relayRule = regexp.MustCompile(`: port 39999 |table=103,|ipv6_dst=ff02::1:ff00:0/104,|table=101,.*output:39999|arp_tpa=10\.0\.0\.100,|table=102,.*nd_target=fe80::(/64|c000:ff:fe00:0),`)

// probeRule matches those that keep guests from the agents' multicast groups, which the release did not have.
const probeRule = "dl_dst=03:74:00:00:00:00/ff:ff:00:00:00:00,actions=drop"

// expectWhole starts a planner on a store. It must hold what the release's held, finish what that had begun, and know
// the fabric before. While recording, written is what the planner that wrote the store held, or nil.
func (f fixtures) expectWhole(name, storeFlag string, written []string) []string {
	p := stagePlanner(f.t, f.observed, storeFlag)
	facts := opened(p)
	if written != nil {
		testenv.Check(f.t, compareFacts(written, facts))
	}
	p.settle()
	facts = append(facts, prefixed("settled", p.contents())...)
	_, err := outputOf(p.program.command("rollback", "--planner", p.socket))
	if err == nil {
		facts = append(facts, prefixed("rolled back", append(p.endpoints(), "scheme "+p.status().GetScheme()))...)
	} else {
		f.t.Log(err)
		facts = append(facts, "there is nothing to roll back to")
	}
	isNew := func(fact string) bool { return relayRule.MatchString(fact) || strings.Contains(fact, probeRule) }
	stored := func(facts []string) []string { return slices.DeleteFunc(slices.Clone(facts), isNew) }
	testenv.Check(f.t, compareFacts(stored(f.recorded(name+".txt.gz", facts)), stored(facts)))
	return facts
}

// expectRelays takes the facts of a released state. Their relay rules must be those of the same state, written today.
func (f fixtures) expectRelays(facts []string, fill func(*stagedPlanner)) {
	p := stagePlanner(f.t, currentProgram, "--state="+filepath.Join(f.t.TempDir(), "planner.db"))
	fill(p)
	p.settle()
	relays := func(facts []string) []string {
		return slices.DeleteFunc(facts, func(fact string) bool { return !strings.HasPrefix(fact, "settled") || !relayRule.MatchString(fact) })
	}
	want := relays(prefixed("settled", p.contents()))
	if len(want) == 0 {
		f.t.Fatal("the state has no relay rule")
	}
	testenv.Check(f.t, compareFacts(want, relays(facts)))
}

// unpack copies a fixture to a temporary file.
func (f fixtures) unpack(name string) string {
	path := filepath.Join(f.t.TempDir(), strings.TrimSuffix(filepath.Base(name), ".gz"))
	testenv.Check(f.t, os.WriteFile(path, f.read(name), 0o600))
	return path
}

func (f fixtures) keep(name, path string) {
	data, err := os.ReadFile(path)
	testenv.Check(f.t, err)
	f.write(name, data)
}

// recordStateFile has a program write a state file, and returns what its planner held.
func (f fixtures) recordStateFile(name string, writer program, fill func(*stagedPlanner)) []string {
	path := filepath.Join(f.t.TempDir(), "planner.db")
	p := stagePlanner(f.t, writer, "--state="+path)
	fill(p)
	written := lastWords(p)
	f.keep(name+".db.gz", path)
	return written
}

func TestReleasedStateFilesOpenWhole(t *testing.T) {
	forEachRelease(t, func(_ *testing.T, f fixtures) {
		for name, fill := range releasedStates {
			f.run(name, func(t *testing.T, f fixtures) {
				t.Parallel()
				var written []string
				if f.recording {
					written = f.recordStateFile("state/"+name, f.observed, fill)
				}
				facts := f.expectWhole("state/"+name, "--state="+f.unpack("state/"+name+".db.gz"), written)
				if !f.recording && (name == "labels" || name == "portstack") {
					f.expectRelays(facts, fill)
				}
			})
		}
	})
}

// Format 1 is older than the first release. It must open as it does in that.
func TestReleasedStateOfFormat1OpensWhole(t *testing.T) {
	const lastOfFormat1 testenv.Release = "7611209"
	forEachRelease(t, func(t *testing.T, f fixtures) {
		if f.recording {
			path := filepath.Join(t.TempDir(), "planner.db")
			p := stagePlanner(t, program(lastOfFormat1.Program(t)), "--state="+path)
			p.acknowledge(anyGeneration)
			// The endpoint moves, and so has an old label.
			for _, host := range []string{"h2", "h3"} {
				endpoints := "endpoints: [{name: a, host: h1, addresses: [10.0.0.1/24]}, {name: b, host: " + host + ", addresses: [10.0.0.2/24]}]\n"
				p.must("apply", writeFabric(t, releasedCabling+endpoints), "--wait=60s")
			}
			p.settle()
			p.kill()
			f.keep("state/format1.db.gz", path)
		}
		f.expectWhole("state/format1", "--state="+f.unpack("state/format1.db.gz"), nil)
	})
}

func TestReleasedBackupRestoresWhole(t *testing.T) {
	forEachRelease(t, func(t *testing.T, f fixtures) {
		var written []string
		if f.recording {
			p := stagePlanner(t, f.observed, "--state="+filepath.Join(t.TempDir(), "planner.db"))
			fillState(p)
			backup := filepath.Join(t.TempDir(), "backup")
			p.must("backup", backup)
			written = lastWords(p)
			f.keep("state/backup.gz", backup)
		}
		state := "--state=" + filepath.Join(t.TempDir(), "planner.db")
		f.observed.must(t, "restore", f.unpack("state/backup.gz"), state)
		f.expectWhole("state/backup", state, written)
	})
}

func TestReleasedEtcdRecordsOpenWhole(t *testing.T) {
	forEachRelease(t, func(_ *testing.T, f fixtures) {
		for _, name := range []string{"labels", "wildcard"} {
			f.run(name, func(t *testing.T, f fixtures) {
				fixture := "state/etcd-" + name
				var written []string
				if f.recording {
					written = f.recordEtcd(fixture, releasedStates[name])
				}
				var records map[string][]byte
				testenv.Check(t, json.Unmarshal(f.read(fixture+".json.gz"), &records))
				etcd, url := startEtcdWithClient(t)
				for key, value := range records {
					_, err := etcd.Put(t.Context(), key, string(value))
					testenv.Check(t, err)
				}
				f.expectWhole(fixture, "--etcd="+url, written)
			})
		}
	})
}

// recordEtcd keeps the keys that are left in etcd once a planner's lease has run out, and returns what that held.
func (f fixtures) recordEtcd(name string, fill func(*stagedPlanner)) []string {
	etcd, url := startEtcdWithClient(f.t)
	p := stagePlanner(f.t, f.observed, "--etcd="+url)
	fill(p)
	written := lastWords(p)
	all, err := etcd.Get(f.t.Context(), "/", clientv3.WithPrefix())
	testenv.Check(f.t, err)
	records := map[string][]byte{}
	for _, record := range all.Kvs {
		if record.Lease == 0 {
			records[string(record.Key)] = record.Value
		}
	}
	data, err := json.Marshal(records)
	testenv.Check(f.t, err)
	f.write(name+".json.gz", data)
	return written
}

func startEtcdWithClient(t *testing.T) (client *clientv3.Client, url string) {
	url = testenv.StartEtcd(t, "http").URL
	client, err := clientv3.New(clientv3.Config{Endpoints: []string{url}})
	testenv.Check(t, err)
	t.Cleanup(func() { testenv.Check(t, client.Close()) })
	return client, url
}
