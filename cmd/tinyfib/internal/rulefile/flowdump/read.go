package flowdump

import (
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/tinyfib/tinyfib/internal/base/lazy"
	"github.com/tinyfib/tinyfib/internal/base/userfile"
)

// ErrNotDump is in the error for a file with neither a flow nor the header of an empty dump.
var ErrNotDump = errors.New("this is not a dump of flows")

const (
	actionsKeyword  = "actions="
	defaultPriority = 32768
	// internalTable is where Open vSwitch keeps flows of its own.
	internalTable = "254"
)

var (
	replyHeader = lazy.Regexp(`(?i)^(?:OFPST|NXST)_FLOW reply\b`)
	fieldName   = lazy.Regexp(`^[a-z][a-z0-9_]*$`)
)

// Read returns a dump's flows in order. It leaves out, with a warning, the hidden flows that
// Open vSwitch makes for itself, which nobody else can add.
func Read(f *userfile.File) ([]Flow, error) {
	if err := checkDump(f); err != nil {
		return nil, err
	}
	var flows []Flow
	var hidden int
	var complete, appctl bool
	for number, line := range f.Lines() {
		line = strings.TrimSpace(line)
		switch {
		case isRemark(line):
			continue
		case replyHeader().MatchString(line):
			if complete {
				f.Warnf(number, "a second dump starts here; it is read as more flows of the same bridge")
			}
			complete = !strings.Contains(line, "[more]")
			continue
		}
		flow, err := parseFlow(line)
		if err != nil {
			return nil, f.Errorf(number, "%w", err)
		}
		appctl = appctl || strings.HasPrefix(line, "table_id=") || strings.HasPrefix(line, "duration=") && strings.Contains(line, ",actions=")
		flow.Line = number
		switch {
		case flow.Table == internalTable || flow.Priority > MaxPriority && appctl:
			hidden++
		case flow.Priority > MaxPriority:
			return nil, f.Errorf(number, "priority %d is above the highest, %d", flow.Priority, MaxPriority)
		default:
			flows = append(flows, flow)
		}
	}
	if appctl {
		f.Warnf(0, "ovs-appctl prints no cookies or timeouts; use ovs-ofctl dump-flows if the flows have any")
	}
	if hidden > 0 {
		f.Warnf(0, "left out the hidden flows that Open vSwitch makes for itself: %d", hidden)
	}
	return flows, nil
}

func checkDump(f *userfile.File) error {
	if mentions(f.Text, actionsKeyword) || mentions(f.Text, "st_flow reply") {
		return nil
	}
	first, _, _ := strings.Cut(strings.TrimSpace(f.Text), "\n")
	switch {
	case first == "":
		return f.Errorf(0, "%w: the file is empty", ErrNotDump)
	case strings.Contains(f.Text, "in_port(") && strings.Contains(f.Text, "actions:"):
		return f.Errorf(0, "%w: it lists the datapath's cache, as dpctl/dump-flows does, and not a bridge's rules", ErrNotDump)
	}
	return f.Errorf(0, "%w: no line has actions=, and the first is %.60q", ErrNotDump, first)
}

func mentions(text, lowerCase string) bool {
	return strings.Contains(text, lowerCase) || strings.Contains(strings.ToLower(text), lowerCase)
}

// isRemark is true of what people save along with a dump: comments, antctl's heading, and the
// command that they typed.
func isRemark(line string) bool {
	isCommand := strings.Contains(line, "dump-flows") && !mentions(line, actionsKeyword)
	return line == "" || line[0] == '#' || line == "FLOW" || isCommand
}

func parseFlow(line string) (Flow, error) {
	flow := Flow{Table: "0", Priority: defaultPriority}
	var fault error
	for rest := line; ; {
		rest = strings.TrimLeft(rest, ", \t")
		if rest == "" {
			return Flow{}, fmt.Errorf("%.60q is not a flow, since it has no actions=: remove the line, or join it to the rest of its flow", line)
		}
		if len(rest) >= len(actionsKeyword) && strings.EqualFold(rest[:len(actionsKeyword)], actionsKeyword) {
			flow.Actions = strings.TrimSpace(rest[len(actionsKeyword):])
			break
		}
		end, ok := span(rest, ", \t")
		if !ok {
			return Flow{}, errUnclosed(rest)
		}
		// That a line is no flow at all is the more useful complaint, so this one waits.
		if err := flow.add(rest[:end]); fault == nil {
			fault = err
		}
		rest = rest[end:]
	}
	if _, ok := span(flow.Actions, ""); !ok {
		return Flow{}, errUnclosed(flow.Actions)
	}
	if strings.Contains(flow.Actions, " actions=") {
		return Flow{}, errors.New("the line has actions= twice: put each flow on a line of its own")
	}
	return flow, fault
}

func errUnclosed(text string) error {
	return fmt.Errorf("the quotes or brackets of %.60q do not pair up: is the line cut short?", text)
}

// span returns the length of text up to the first separator outside quotes and brackets, and
// whether those pair up.
func span(text, separators string) (int, bool) {
	depth, quoted := 0, false
	for i := 0; i < len(text); i++ {
		switch c := text[i]; {
		case quoted && c == '\\':
			i++
		case c == '"':
			quoted = !quoted
		case quoted || c > ',':
		case c == '(':
			depth++
		case c == ')':
			depth--
		case depth == 0 && strings.IndexByte(separators, c) >= 0:
			return i, true
		}
	}
	return len(text), depth == 0 && !quoted
}

func (f *Flow) add(word string) error {
	name, value, assigns := strings.Cut(word, "=")
	name = strings.ToLower(name)
	if !fieldName().MatchString(name) || assigns && value == "" {
		return fmt.Errorf("%.60q is not a field: write name=value", word)
	}
	var err error
	switch name {
	case "duration", "n_packets", "n_bytes", "n_offload_packets", "n_offload_bytes", "idle_age", "hard_age", "reset_counts":
	case "table", "table_id":
		f.Table = value
		if value == "" {
			return errors.New("table needs a number or a name")
		}
	case "priority":
		var priority uint64
		priority, err = strconv.ParseUint(value, 0, 31)
		f.Priority = int(priority)
	case "cookie":
		f.Cookie, err = strconv.ParseUint(value, 0, 64)
	case "idle_timeout", "hard_timeout", "importance", "send_flow_rem", "check_overlap", "no_packet_counts", "no_byte_counts":
		if value != "0" {
			f.Settings = append(f.Settings, Field{name, value})
		}
	default:
		f.Match = append(f.Match, Field{name, value})
	}
	if err != nil {
		return fmt.Errorf("%s is %.40q: give a whole number within its range", name, value)
	}
	return nil
}
