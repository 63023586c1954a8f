package main

import (
	"bufio"
	"cmp"
	"context"
	"fmt"
	"io"
	"os"
	"time"

	"connectrpc.com/connect"
	"github.com/spf13/cobra"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/internal/base/wording"
	"github.com/tinyfib/tinyfib/internal/model/inspect"
)

func dumpCommand() *cobra.Command {
	var target clientFlags
	var request api.DumpRequest
	var asJSON bool
	cmd := &cobra.Command{
		Use:   "dump NODE",
		Short: "Show what a node really holds, and how that differs from the plan",
		Long: `Read a node's flows back from Open vSwitch, and its programs and maps from the kernel, and compare
them with the plan. Each entry is one of:

  ok         as planned
  foreign    another owner's, and out of the way
  missing    planned, but not there
  extra      marked as tinyfib's, but not planned
  altered    in its place, but not as planned
  intruding  another owner's, and able to take tinyfib's frames

The last four are differences, and make the exit status 1. The agent repairs the first three of
those unasked, so the dump also lists its latest repairs.`,
		Example: "  tinyfib dump h1\n  tinyfib dump edge1 --diff\n  tinyfib dump h1 --json",
		Args:    cobra.ExactArgs(1),
	}
	target.register(cmd)
	cmd.Flags().BoolVar(&request.DifferencesOnly, "diff", false, "show only differences and repairs")
	cmd.Flags().BoolVar(&asJSON, "json", false, "print one JSON object")
	cmd.RunE = action(func(ctx context.Context, args []string) error {
		request.Node = args[0]
		dump, err := readDump(ctx, target, &request)
		if err != nil {
			return explainOldPlanner(err)
		}
		if asJSON {
			err = printJSON(dump)
		} else {
			err = dump.print()
		}
		if err == nil && dump.Differences > 0 {
			err = fmt.Errorf("%s has %s from the plan: remove what is intruding, and if the agent does not repair the rest within 5 s, see `tinyfib status` and its log",
				dump.Node, wording.Counted(dump.Differences, "difference"))
		}
		return incomplete(err)
	})
	return cmd
}

// nodeDump is what --json prints.
type nodeDump struct {
	Node           string       `json:"node"`
	Datapath       string       `json:"datapath"`
	Generation     uint64       `json:"generation"`
	NodeGeneration uint64       `json:"node_generation"`
	Differences    int          `json:"differences"`
	Entries        []shownEntry `json:"entries"`
	Repairs        []shownEntry `json:"repairs"`
}

type shownEntry struct {
	Part     inspect.Part  `json:"part"`
	State    inspect.State `json:"state"`
	Found    string        `json:"found,omitempty"`
	Planned  string        `json:"planned,omitempty"`
	Packets  *uint64       `json:"packets,omitempty"`
	Note     string        `json:"note,omitempty"`
	Repaired time.Time     `json:"repaired,omitzero"`
}

func readDump(ctx context.Context, target clientFlags, request *api.DumpRequest) (*nodeDump, error) {
	client, err := target.dial()
	if err != nil {
		return nil, err
	}
	stream, err := client.Dump(ctx, connect.NewRequest(request))
	if err != nil {
		return nil, err
	}
	defer stream.Close()
	dump := &nodeDump{Node: request.GetNode(), Entries: []shownEntry{}, Repairs: []shownEntry{}}
	for stream.Receive() {
		part := stream.Msg()
		dump.Datapath, dump.Generation, dump.NodeGeneration = wording.Printable(part.GetDatapath()), part.GetGeneration(), part.GetNodeGeneration()
		for _, entry := range part.GetEntries() {
			dump.add(entry)
		}
	}
	return dump, stream.Err()
}

// add trusts no text, as it has come from a node, and some of it from other owners there.
func (d *nodeDump) add(e *api.DumpEntry) {
	entry := shownEntry{
		Part: inspect.Part(wording.Printable(e.GetPart())), State: inspect.State(wording.Printable(e.GetState())),
		Found: wording.Printable(e.GetFound()), Planned: wording.Printable(e.GetPlanned()), Packets: e.Packets, Note: wording.Printable(e.GetNote()),
	}
	if e.GetRepairedUnixNanos() != 0 {
		entry.Repaired = time.Unix(0, e.GetRepairedUnixNanos())
		d.Repairs = append(d.Repairs, entry)
		return
	}
	d.Entries = append(d.Entries, entry)
	if entry.State.Differs() {
		d.Differences++
	}
}

var partTitles = map[inspect.Part]string{inspect.Agent: "The agent", inspect.Flows: "Flows", inspect.Programs: "eBPF programs", inspect.Maps: "eBPF maps"}

func (d *nodeDump) print() error {
	out := bufio.NewWriter(os.Stdout)
	var part inspect.Part
	for _, entry := range d.Entries {
		if entry.Part != part {
			part = entry.Part
			fmt.Fprintf(out, "%s:\n", cmp.Or(partTitles[part], string(part)))
		}
		entry.print(out)
	}
	var repaired time.Time
	for _, entry := range d.Repairs {
		if !entry.Repaired.Equal(repaired) {
			repaired = entry.Repaired
			fmt.Fprintf(out, "Repaired at %s:\n", repaired.Format(time.DateTime))
		}
		entry.print(out)
	}
	verdict := "as planned"
	if d.Differences > 0 {
		verdict = wording.Counted(d.Differences, "difference")
	}
	fmt.Fprintf(out, "%s, generation %d, datapath %s: %s\n", d.Node, d.NodeGeneration, cmp.Or(d.Datapath, "unknown"), verdict)
	return out.Flush()
}

func (e shownEntry) print(out io.Writer) {
	text := cmp.Or(e.Found, e.Planned)
	if e.Packets != nil {
		text += fmt.Sprintf(" packets=%d", *e.Packets)
	}
	if e.Note != "" {
		text += "  # " + e.Note
	}
	fmt.Fprintf(out, "  %-9s  %s\n", e.State, text)
	if e.Found != "" && e.Planned != "" {
		fmt.Fprintf(out, "    planned  %s\n", e.Planned)
	}
}
