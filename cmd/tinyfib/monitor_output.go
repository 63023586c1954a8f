package main

import (
	"bufio"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"syscall"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"
	"golang.org/x/term"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/internal/base/wording"
	"github.com/tinyfib/tinyfib/internal/compile/plan"
	"github.com/tinyfib/tinyfib/internal/model/frames"
	"github.com/tinyfib/tinyfib/internal/model/inspect"
)

// shownDrop is a drop as --json has it.
type shownDrop struct {
	Time      time.Time `json:"time"`
	Node      string    `json:"node"`
	Port      uint32    `json:"port,omitempty"`
	Interface string    `json:"interface,omitempty"`
	From      string    `json:"from,omitempty"`
	To        string    `json:"to,omitempty"`
	Reason    string    `json:"reason"`
	Policy    string    `json:"policy,omitempty"`
	DroppedBy string    `json:"dropped_by"`
	Length    uint32    `json:"length"`
	frames.Headers
}

func showDrop(d *api.Drop) shownDrop {
	shown := shownDrop{
		Time: time.Unix(0, d.GetUnixNanos()), Node: d.GetNode(), Port: d.GetPort(), Interface: d.GetInterface(), From: d.GetFrom(), To: d.GetTo(),
		Reason: d.GetReason(), DroppedBy: wording.Printable(d.GetDroppedBy()), Length: d.GetLength(), Headers: frames.ReadHeaders(d.GetFrame()),
	}
	if d.GetPolicy() != nil {
		shown.Policy = wording.Printable(plan.NameDecider(d.GetPolicy()))
	}
	return shown
}

func (d shownDrop) String() string {
	text := d.Time.Format("15:04:05.000000 ") + d.Node
	if d.Interface != "" {
		text += ":" + d.Interface
	}
	text += " " + d.Reason
	if d.Policy != "" {
		text += " by " + d.Policy
	}
	if d.From+d.To != "" {
		text += fmt.Sprintf(" (%s > %s)", cmp.Or(d.From, "?"), cmp.Or(d.To, "?"))
	}
	return fmt.Sprintf("%s: %s, %d bytes", text, d.Headers, d.Length)
}

// dropOutput is stdout and the pcap. After each write the pcap is whole, however the process ends.
type dropOutput struct {
	flags   *monitorFlags
	text    *bufio.Writer
	written int

	// These are nil without --pcap.
	file     *os.File
	buffered *bufio.Writer
	pcap     *pcapgo.Writer
}

func openDropOutput(flags *monitorFlags) (o *dropOutput, err error) {
	o = &dropOutput{flags: flags, text: bufio.NewWriter(os.Stdout)}
	switch flags.pcap {
	case "":
	case "-":
		o.file = os.Stdout
		o.text = bufio.NewWriter(io.Discard)
	default:
		// The frames hold tenants' data.
		o.file, err = os.OpenFile(flags.pcap, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
		if err != nil {
			return nil, badInput(fmt.Errorf("cannot write %q: %w: give --pcap a file in a folder that you can write to", flags.pcap, errors.Unwrap(err)))
		}
	}
	if o.file != nil {
		if term.IsTerminal(int(o.file.Fd())) {
			return nil, badInput(errors.New("a pcap is not for a terminal: give --pcap a file, or add `| tcpdump -enr -`"))
		}
		o.buffered = bufio.NewWriterSize(o.file, 1<<20) // a whole response
		o.pcap = pcapgo.NewWriter(o.buffered)
		err = o.pcap.WriteFileHeader(inspect.SnapLength, layers.LinkTypeEthernet)
	}
	if flags.asJSON {
		fmt.Fprint(o.text, `{"drops":[`)
	}
	return o, err
}

func (o *dropOutput) write(drops []*api.Drop) error {
	if err := o.record(drops); err != nil {
		return fmt.Errorf("cannot write the pcap: %w", err)
	}
	for _, drop := range drops {
		shown := showDrop(drop)
		if !o.flags.asJSON && !o.flags.jsonLines {
			fmt.Fprintln(o.text, shown)
			continue
		}
		object, err := json.Marshal(shown)
		switch {
		case err != nil:
			return err
		case o.flags.jsonLines:
			fmt.Fprintf(o.text, "%s\n", object)
		case o.written == 0:
			fmt.Fprintf(o.text, "\n%s", object)
		default:
			fmt.Fprintf(o.text, ",\n%s", object)
		}
		o.written++
	}
	return o.text.Flush()
}

func (o *dropOutput) record(drops []*api.Drop) error {
	if o.pcap == nil {
		return nil
	}
	for _, drop := range drops {
		info := gopacket.CaptureInfo{Timestamp: time.Unix(0, drop.GetUnixNanos()), CaptureLength: len(drop.GetFrame()), Length: int(drop.GetLength())}
		if err := o.pcap.WritePacket(info, drop.GetFrame()); err != nil {
			return err
		}
	}
	return o.buffered.Flush()
}

func (o *dropOutput) close(summary monitorSummary) (err error) {
	if o.flags.asJSON {
		var object []byte
		object, err = json.Marshal(summary)
		if err == nil {
			fmt.Fprintf(o.text, "\n],%s\n", object[1:]) // its members join the object that is open
		}
	}
	if flushed := o.text.Flush(); !errors.Is(flushed, syscall.EPIPE) {
		err = cmp.Or(err, flushed)
	}
	if o.file != nil {
		err = cmp.Or(err, o.file.Close())
	}
	return err
}
