package main

import (
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"syscall"
	"testing"

	"github.com/tinyfib/tinyfib/internal/control/rpc"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

func TestTheLiveViewFollowsALab(t *testing.T) {
	t.Parallel()
	l := startLab(t, "leafspine:spines=2,leaves=2,hosts=1", "--table-size", "10")
	view := site{t: t}.start("view", "--lab", string(l.Name))
	view.awaitLog("Open that")
	address, _, _ := strings.Cut(view.said(), "\n")
	page, err := url.Parse(address)
	testenv.Check(t, err)
	for _, path := range []string{"/", page.Path + "x", page.Path + "tinyfib.v1.Planner/Status"} {
		if status, _ := testenv.Get(t, page.Host, path); status != http.StatusNotFound {
			t.Errorf("%s: %d", path, status)
		}
	}
	if status, body := testenv.Get(t, l.Planner, rpc.ViewPath); status != http.StatusOK || !strings.Contains(body, "spine2") {
		t.Errorf("the planner's own socket answers %d", status)
	}

	b := testenv.StartBrowser(t)
	b.Open(address)
	b.Await(`$("dl").innerText`, "6 of 6")
	b.Click(`[data-pick=vm1]`)
	b.Click(`[data-pick=vm2]`)
	const hops = `$$("#path .node").map(cell => cell.lastChild.textContent.trim())`
	b.Await(hops, "h1,leaf1,spine")
	spine := strings.Split(b.Eval(hops), ",")[2]

	// The label and the path on the page are those that real frames have.
	l.talk("vm1", "vm2")
	label := l.cached("vm1", l.endpoint("vm2").IPv4)
	b.Await(`$$("#path tbody tr").map(row => row.cells[2].textContent + "/" + row.cells[3].textContent.includes("output:"))`, strings.Repeat(","+label+"/true", 5)[1:])
	b.Await(`$$(".trail path").length + " " + $$(".steps text").map(step => step.textContent)`, "4 1,2,3,4,5")
	stop := l.load(l.endpoint("vm1"), l.endpoint("vm2"), 10)
	b.Await(`$$("#loads tbody tr").filter(row => /Mbit/.test(row.textContent)).map(row => row.cells[0].textContent.replace(/:\d+/g, "")).sort()`, fmt.Sprintf("leaf1 → %s,%[1]s → leaf2", spine))
	testenv.Check(t, stop())

	l.sh("vm1", "ip addr add 10.0.0.99/32 dev eth0 && ! ping -c 3 -i 0.02 -W 0.1 -I 10.0.0.99 10.0.0.2")
	b.Await(`$$("#drops tbody tr").map(row => [row.querySelector("summary"), row.cells[1], row.cells[3]].map(e => e.textContent))`, "spoofed_ip,3,h1")

	for _, link := range l.Links {
		if link.A == "leaf1" && link.B == spine {
			l.sh("leaf1", "ip link set "+link.AIf+" down")
		}
	}
	b.Await(`$$(".canvas .link-fault").length + " " + $("#links td.bad").textContent`, "1 down")
	b.Await(hops, "h1,leaf1,"+map[string]string{"spine1": "spine2", "spine2": "spine1"}[spine])
	if len(b.Complaints) > 0 {
		t.Error(b.Complaints)
	}

	testenv.Check(t, l.StopPlanner())
	b.Await(`!$("#stale").hidden && $("#stale").textContent`, "will be asked for again")
	l.lab("restart", "planner")
	b.Await(`$("#stale").hidden`, "true")
	view.signal(syscall.SIGINT)
	testenv.Check(t, view.wait())
}
