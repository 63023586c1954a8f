package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"os/signal"
	"slices"
	"syscall"
	"time"

	"connectrpc.com/connect"
	"github.com/spf13/cobra"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/internal/base/wording"
	"github.com/tinyfib/tinyfib/internal/model/inspect"
)

type monitorFlags struct {
	target            clientFlags
	request           api.MonitorRequest
	count             int
	duration          time.Duration
	pcap              string
	asJSON, jsonLines bool
}

func monitorCommand() *cobra.Command {
	var flags monitorFlags
	cmd := &cobra.Command{
		Use:   "monitor",
		Short: "Stream the frames that nodes drop, and why",
		Long: `Stream the frames that nodes drop, with the place, the reason and the headers, until Ctrl-C.
A filter takes several names, with commas. A node sends up to 1,000 drops a second, and counts the rest.

The reasons:` + reasonsHelp(),
		Example: `  tinyfib monitor
  tinyfib monitor --endpoint vm1 --reason denied,spoofed_ip
  tinyfib monitor --node h1 --duration 1m --pcap drops.pcap
  tinyfib monitor --count 10 --pcap - | tcpdump -enr -`,
		Args: cobra.NoArgs,
		RunE: action(func(ctx context.Context, _ []string) error { return flags.run(ctx) }),
	}
	flags.target.register(cmd)
	cmd.Flags().StringSliceVar(&flags.request.Nodes, "node", nil, "only what these hosts or switches drop")
	cmd.Flags().StringSliceVar(&flags.request.Endpoints, "endpoint", nil, "only frames from or to these endpoints")
	cmd.Flags().StringSliceVar(&flags.request.Reasons, "reason", nil, "only drops for these reasons (default: all but no_listener, which is normal)")
	cmd.Flags().IntVarP(&flags.count, "count", "c", 0, "stop after so many drops")
	cmd.Flags().DurationVar(&flags.duration, "duration", 0, "stop after watching for so long, as in 30s")
	cmd.Flags().StringVarP(&flags.pcap, "pcap", "w", "", "also write the frames to this file; with - they go to stdout, in place of the text")
	cmd.Flags().BoolVar(&flags.asJSON, "json", false, "print one JSON object, which is whole when the command ends")
	cmd.Flags().BoolVar(&flags.jsonLines, "json-lines", false, "print a JSON object for each drop, one a line")
	return cmd
}

func reasonsHelp() (text string) {
	for _, why := range inspect.AllReasons.Known() {
		text += fmt.Sprintf("\n  %-17s %s", why, why.Explain())
	}
	return text
}

func (f *monitorFlags) validate() error {
	switch {
	case f.count < 0 || f.duration < 0:
		return errors.New("--count and --duration cannot be negative: leave them out to watch until Ctrl-C")
	case f.asJSON && f.jsonLines:
		return errors.New("--json and --json-lines both want stdout: use one")
	case f.pcap == "-" && (f.asJSON || f.jsonLines):
		return errors.New("the pcap and the JSON both want stdout: give --pcap a file")
	}
	return nil
}

func (f *monitorFlags) run(ctx context.Context) error {
	if err := f.validate(); err != nil {
		return badInput(err)
	}
	// A reader such as head that has had enough must not cut the pcap file short.
	signal.Ignore(syscall.SIGPIPE)
	client, err := f.target.dial()
	if err != nil {
		return err
	}
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	stream, err := client.Monitor(ctx, connect.NewRequest(&f.request))
	if err != nil {
		return err
	}
	// No file is touched before the planner has accepted the request.
	if !stream.Receive() {
		return explainOldPlanner(cmp.Or(stream.Err(), errMonitorEnded))
	}
	out, err := openDropOutput(f)
	if err != nil {
		return err
	}
	if f.duration > 0 {
		defer time.AfterFunc(f.duration, stop).Stop()
	}
	summary := monitorSummary{LeftOut: map[string]uint64{}, Unwatched: map[string]string{}}
	err = f.follow(stream, out, &summary)
	if ctx.Err() != nil && errors.Is(err, errMonitorEnded) || errors.Is(err, syscall.EPIPE) {
		err = nil
	}
	if err == nil && !summary.everWatched && summary.Shown == 0 {
		err = errors.New("no node could be watched: see the warnings, and `tinyfib status`")
	}
	if err != nil {
		summary.Error = wording.Printable(err.Error())
	}
	fmt.Fprintln(os.Stderr, summary)
	return incomplete(cmp.Or(err, out.close(summary)))
}

var errMonitorEnded = errors.New("the planner has ended the watch")

// explainOldPlanner is for the procedures that the first planners lacked.
func explainOldPlanner(err error) error {
	if connect.CodeOf(err) == connect.CodeUnimplemented {
		return errors.New("the planner is too old for this command: upgrade it")
	}
	return err
}

// follow begins with the message that the stream holds.
func (f *monitorFlags) follow(stream *connect.ServerStreamForClient[api.MonitorResponse], out *dropOutput, summary *monitorSummary) error {
	for more := true; more; more = stream.Receive() {
		summary.note(stream.Msg())
		drops := stream.Msg().GetDrops()
		if f.count > 0 {
			drops = drops[:min(len(drops), f.count-summary.Shown)]
		}
		summary.Shown += len(drops)
		if err := out.write(drops); err != nil || f.count > 0 && summary.Shown == f.count {
			return err
		}
	}
	if err := stream.Err(); err != nil {
		return fmt.Errorf("%w (%s): run the command again once `tinyfib status` answers", errMonitorEnded, err.Error())
	}
	return fmt.Errorf("%w: run the command again once `tinyfib status` answers", errMonitorEnded)
}

// monitorSummary is what --json has beside the drops.
type monitorSummary struct {
	Shown     int               `json:"shown"`
	LeftOut   map[string]uint64 `json:"left_out"`
	Watched   uint32            `json:"watched"`
	Unwatched map[string]string `json:"unwatched"`
	Error     string            `json:"error,omitempty"`

	everWatched bool
}

// note says on stderr what a response changes about how much can be seen.
func (s *monitorSummary) note(response *api.MonitorResponse) {
	if coverage := response.GetCoverage(); coverage != nil {
		s.Watched = coverage.GetWatched()
		s.Unwatched = map[string]string{}
		s.everWatched = s.everWatched || s.Watched > 0
		nodes := map[string][]string{}
		for _, node := range slices.Sorted(maps.Keys(coverage.GetUnwatched())) {
			why := wording.Printable(coverage.GetUnwatched()[node])
			s.Unwatched[node] = why
			nodes[why] = append(nodes[why], node)
		}
		for _, why := range slices.Sorted(maps.Keys(nodes)) {
			warn(wording.SomeOf(nodes[why]) + ": " + why)
		}
		fmt.Fprintf(os.Stderr, "watching %s; Ctrl-C ends\n", wording.Counted(int(s.Watched), "node"))
	}
	for node, frames := range response.GetLeftOut() {
		if s.LeftOut[node] == 0 {
			warn(node + " drops more than it may send, so some are left out: --reason or --node gives the rest more room")
		}
		s.LeftOut[node] += frames
	}
}

func (s monitorSummary) String() string {
	var leftOut uint64
	for _, frames := range s.LeftOut {
		leftOut += frames
	}
	return fmt.Sprintf("%s shown, %d left out", wording.Counted(s.Shown, "drop"), leftOut)
}
