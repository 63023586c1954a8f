package ovsdiag

import (
	"net/netip"
	"slices"
	"strconv"
	"strings"
)

// output is a frame that leaves by a port of the datapath.
type output struct {
	datapathPort uint32
	headers
}

// outcome is what a list of datapath actions does with a frame.
type outcome struct {
	outputs []output
	// others has the actions that no rule of tinyfib's leads to, and that may change what becomes of the frame.
	others []string
}

// run carries out datapath actions, as ofproto/trace prints them, on a copy of a frame.
func (o *outcome) run(actions string, frame headers) {
	frame = frame.clone()
	for _, action := range splitList(actions) {
		port, notPort := strconv.ParseUint(action, 10, 32)
		name, args := splitCall(action)
		understood := true
		switch {
		case notPort == nil:
			o.outputs = append(o.outputs, output{datapathPort: uint32(port), headers: frame.clone()})
		case name == "set":
			understood = frame.set(args)
		case name == "push_vlan":
			understood = frame.pushTag(args)
		case name == "pop_vlan" && len(frame.vids) > 0:
			frame.vids = frame.vids[1:]
		case name == "clone":
			o.run(args, frame)
		case name == "drop":
		case name == "meter", name == "userspace", name == "sample" && strings.Contains(args, "userspace("):
			// `tinyfib monitor` and sFlow take copies so.
		default:
			understood = false
		}
		if !understood {
			o.others = append(o.others, action)
		}
	}
}

// set takes HEADER(FIELD=VALUE,...), and reports whether it knows all of the fields.
func (h *headers) set(args string) bool {
	header, assignments := splitCall(args)
	known := true
	for _, assignment := range splitList(assignments) {
		name, text, _ := strings.Cut(assignment, "=")
		key := header + "." + name
		at := slices.IndexFunc(h.values, func(v value) bool { return v.key == key })
		switch {
		case at >= 0:
			h.values[at].text = canonical(text)
		case key == "nd.tll": // a solicitation becomes an advertisement
			h.values = append(h.values, value{name: "nd_tll", key: key, text: text})
		default:
			known = false
		}
	}
	return known
}

// pushTag takes vid=VID,pcp=PRIORITY, and reports whether that is a tag as tinyfib pushes them.
func (h *headers) pushTag(args string) bool {
	first, rest, _ := strings.Cut(args, ",")
	vid, err := strconv.ParseUint(strings.TrimPrefix(first, "vid="), 10, 12)
	h.vids = slices.Insert(h.vids, 0, uint16(vid))
	return err == nil && rest == "pcp=0"
}

// canonical spells a value as a [field] does.
func canonical(text string) string {
	if n, err := strconv.ParseUint(text, 0, 64); err == nil {
		return strconv.FormatUint(n, 10)
	}
	if addr, err := netip.ParseAddr(text); err == nil {
		return addr.String()
	}
	return text
}

// splitCall splits NAME(ARGS), or a bare NAME.
func splitCall(text string) (name, args string) {
	name, args, _ = strings.Cut(text, "(")
	return name, strings.TrimSuffix(args, ")")
}

// splitList splits at the commas that are outside parentheses.
func splitList(text string) []string {
	var items []string
	depth, start := 0, 0
	for i, c := range text {
		switch {
		case c == '(':
			depth++
		case c == ')':
			depth--
		case c == ',' && depth == 0:
			items = append(items, text[start:i])
			start = i + 1
		}
	}
	if start < len(text) {
		items = append(items, text[start:])
	}
	return items
}
