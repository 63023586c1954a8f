package web

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/compile/plan"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
	"github.com/tinyfib/tinyfib/internal/testutil/testfabric"
)

// markup would run, or at least add an element, wherever it was not escaped.
const markup = `"'><img src=x onerror=alert(1)><svg onload=alert(2)>{{.}}&amp;`

// rows is a script for the text of a panel's rows, with | between cells and ; between rows.
func rows(panel string) string {
	return fmt.Sprintf(`$$("#%s tbody tr").map(row => [...row.cells].map(cell => cell.textContent).join("|")).join(";")`, panel)
}

func expect(t *testing.T, b *testenv.Browser, values map[string]string) {
	t.Helper()
	for expression, want := range values {
		if got := b.Eval(expression); !strings.HasPrefix(got, want) || len(want) < 6 && got != want {
			t.Errorf("%s is %q, want %q", expression, got, want)
		}
	}
}

func compile(t *testing.T, f *fabric.Fabric, options *api.PlanOptions) *plan.Plan {
	p, err := plan.Compile(t.Context(), f, plan.Options{PlanOptions: options})
	testenv.Check(t, err)
	return p
}

// open fails if the page asks for anything else, or has a fault.
func open(t *testing.T, b *testenv.Browser, r Report) {
	var page strings.Builder
	testenv.Check(t, r.Write(&page))
	path := filepath.Join(t.TempDir(), "report.html")
	testenv.Check(t, os.WriteFile(path, []byte(page.String()), 0o600))
	b.Requests, b.Complaints = nil, nil
	b.Open("file://" + path)
	t.Cleanup(func() {
		others := slices.DeleteFunc(b.Requests, func(url string) bool { return url == "file://"+path || url == "data:," })
		b.Requests = nil
		if len(others)+len(b.Complaints) > 0 {
			t.Errorf("the page asks for %v, and the browser says %v", others, b.Complaints)
		}
	})
}

func TestReportsInABrowser(t *testing.T) {
	b := testenv.StartBrowser(t)
	t.Run("energy", func(t *testing.T) {
		f := testfabric.Parse(t, `switches: [{name: a, table_size: 3}, {name: b, table_size: 50}, {name: c, table_size: 50}]
hosts: [h1, h2]
links: [{a: a, b: b, capacity: 10}, {a: b, b: c, capacity: 10}, {a: c, b: a, capacity: 10}, [h1, a], [h2, b]]
demands: [{src: h1, dst: h2, load: 9.5}, {src: h2, dst: h1, load: 2}]`)
		p := compile(t, f, &api.PlanOptions{Energy: &api.EnergyOptions{}})
		trials, err := p.Rivals(t.Context(), nil)
		testenv.Check(t, err)
		open(t, b, Report{Source: "dir/" + markup, Fabric: f, Plan: p, Trials: trials})
		b.Click(".canvas .switch.warn")
		expect(t, b, map[string]string{
			`$("h1").textContent`: "tinyfib " + markup, `$$("img, [onload]").length`: "0",
			rows("tables"): "a||3|3;b||3|50;c||0|50", rows("loads"): "a:1 → b:1||9.5 (95%);b:1 → a:1||2 (20%)", rows("links"): "b:2 – c:1|asleep;c:2 – a:2|asleep",
			`$$("#schemes tbody tr").map(row => row.cells[0].textContent)`:              "labels (drawn),wildcard,portstack,perhop",
			`[".asleep", ".warn"].map(class_ => $$(".canvas .lines " + class_).length)`: "2,1", `$("#tip").innerText`: "a: 3 of 3 rules",
		})
		// Text stands out from its ground by WCAG's 4.5 to 1, on a page that is light or dark as asked.
		const light = `(c => c.match(/[\d.]+/g).slice(0, 3).reduce((sum, v, i) => sum + [.2126, .7152, .0722][i] * (v / 255) ** 2.2, .05))`
		for scheme, isLight := range map[string]string{"light": "true", "dark": "false"} {
			b.Prefer(scheme)
			expect(t, b, map[string]string{
				light + `(getComputedStyle($("body")).backgroundColor) > .5`: isLight,
				`$$("section td, section p, dd, dt").map(e => ` + light + `(getComputedStyle(e).color) / ` + light + `(getComputedStyle($("section")).backgroundColor)).every(r => Math.max(r, 1 / r) >= 4.5)`: "true",
			})
		}
	})
	t.Run("large", func(t *testing.T) {
		f := testfabric.Load(t, "fattree:k=24", 24)
		open(t, b, Report{Fabric: f, Plan: compile(t, f, &api.PlanOptions{})})
		hidden := `$$("#loads tbody tr").filter(row => !row.offsetHeight).length`
		expect(t, b, map[string]string{
			`$$(".canvas .shapes :is(.warn, .bad)").length`: "720", `$$(".canvas .lines path").length`: "72", hidden: "36",
			`$$("#tables td details").flatMap(d => d.lastChild.textContent.split(" ")).length`:       "720",
			`$("header .notice.bad").textContent.includes("needs 25 rules, and its table holds 24")`: "true",
			`$("html").scrollWidth <= innerWidth && $$("*").length < 3000`:                           "true",
		})
		b.Click("#loads summary")
		expect(t, b, map[string]string{hidden: "0"})
	})
	t.Run("parallel links and bare metal", func(t *testing.T) {
		f := testfabric.Parse(t, `switches: [a, b, c]
hosts: [h1]
links: [[a, b], [a, b], [b, c], [h1, a]]
endpoints: [{name: vm, host: h1, addresses: [10.0.0.1/24]}, {name: db, switch: c, port: 8, addresses: [10.0.0.2/24]}]`)
		open(t, b, Report{Fabric: f, Plan: compile(t, f, &api.PlanOptions{})})
		b.Click(".canvas .bare")
		expect(t, b, map[string]string{
			`$$(".canvas text").map(word => word.textContent).filter(text => text[0] == "×")`: "×2", `$("#tip").innerText`: "1 bare-metal endpoint: db",
		})
	})
	t.Run("unplanned", func(t *testing.T) {
		open(t, b, Report{Fabric: testfabric.Load(t, "fattree:k=4", 0), Trials: []plan.Trial{{Problem: markup}}})
		expect(t, b, map[string]string{`$("#schemes .bad").textContent`: "no: " + markup, `$$(".canvas .switch").length`: "20"})
	})
}

func TestNumbers(t *testing.T) {
	for got, want := range map[string]string{
		amount(0): "0", amount(0.12345): "0.123", amount(99.96): "100", amount(73331): "73,331", amount(2.5e9): "2.5 G", amount(999.7e6): "1 G",
		bitRate(0.3): "0 bit/s", bitRate(399.4e6): "399 Mbit/s", estimate(27975): "≈ 28,000", percent(0.004): "0.4%", counted(2880, "switch"): "2,880 switches",
	} {
		if got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}
