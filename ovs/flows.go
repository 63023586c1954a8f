package ovs

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"regexp"
	"strconv"

	"github.com/tinyfib/tinyfib/flow"
)

// A cookie's top 16 bits mark a flow as tinyfib's, and the rest are a hash of its text. So the
// cookies alone show what a bridge lacks or has too much of, also to a process that has just started.
const (
	cookieMark = 0x7f1b << 48
	ownFlows   = "cookie=0x7f1b000000000000/0xffff000000000000"
)

var (
	flowLine  = regexp.MustCompile(`(?m)^ *cookie=0x([0-9a-f]+),.*? n_packets=(\d+),`)
	flowCount = regexp.MustCompile(`flow_count=(\d+)`)
)

// Flows is a set of rules, ready to be installed.
type Flows struct {
	text    map[uint64]string
	reasons map[uint64]flow.Reason
}

// NewFlows prepares rules whose port numbers are the bridge's.
func NewFlows(rules []flow.Rule) Flows {
	flows := Flows{text: make(map[uint64]string, len(rules)), reasons: map[uint64]flow.Reason{}}
	for _, rule := range rules {
		text := rule.String()
		hashed := text
		drops := rule.Actions[0].Op == flow.OpDrop
		if drops {
			hashed += flow.Reason(rule.Actions[0].Arg).String()
		}
		sum := sha256.Sum256([]byte(hashed))
		cookie := cookieMark | binary.BigEndian.Uint64(sum[:])>>16
		for flows.text[cookie] != "" && flows.text[cookie] != text {
			sum = sha256.Sum256(sum[:])
			cookie = cookieMark | binary.BigEndian.Uint64(sum[:])>>16
		}
		flows.text[cookie] = text
		if drops {
			flows.reasons[cookie] = flow.Reason(rule.Actions[0].Arg)
		}
	}
	return flows
}

func (b Bridge) ofctl(ctx context.Context, input []byte, command, arg string) ([]byte, error) {
	return b.run(ctx, input, "ovs-ofctl", "-O", "OpenFlow15", "--no-names", command, b.Name, arg)
}

// packets returns the number of frames that each of tinyfib's flows has matched, by cookie.
func (b Bridge) packets(ctx context.Context) (map[uint64]uint64, error) {
	out, err := b.ofctl(ctx, nil, "dump-flows", ownFlows)
	if err != nil {
		return nil, err
	}
	packets := map[uint64]uint64{}
	for _, fields := range flowLine.FindAllSubmatch(out, -1) {
		// The pattern admits only digits, and Open vSwitch prints at most 64 bits.
		cookie, _ := strconv.ParseUint(string(fields[1]), 16, 64)
		packets[cookie], _ = strconv.ParseUint(string(fields[2]), 10, 64)
	}
	return packets, nil
}

// Install makes tinyfib's flows on the bridge equal to flows, in one atomic bundle that holds only
// the difference. After an error the bridge has the flows that it had before.
func (b Bridge) Install(ctx context.Context, flows Flows) error {
	have, err := b.packets(ctx)
	if err != nil {
		return err
	}
	var bundle bytes.Buffer
	for cookie := range have {
		if flows.text[cookie] == "" {
			fmt.Fprintf(&bundle, "flow delete cookie=%#x/-1\n", cookie)
		}
	}
	for cookie, text := range flows.text {
		if _, present := have[cookie]; !present {
			fmt.Fprintf(&bundle, "flow add cookie=%#x,%s\n", cookie, text)
		}
	}
	if bundle.Len() == 0 {
		return nil
	}
	_, err = b.ofctl(ctx, bundle.Bytes(), "bundle", "-")
	return err
}

// Holds cheaply tells whether the bridge still has as many of tinyfib's flows as it should.
func (b Bridge) Holds(ctx context.Context, flows Flows) bool {
	out, err := b.ofctl(ctx, nil, "dump-aggregate", ownFlows)
	count := flowCount.FindSubmatch(out)
	return err == nil && count != nil && string(count[1]) == strconv.Itoa(len(flows.text))
}

// Dropped returns the frames that the installed flows have dropped. Open vSwitch brings its counts
// up to date about twice a second.
func (b Bridge) Dropped(ctx context.Context, flows Flows) (map[flow.Reason]uint64, error) {
	packets, err := b.packets(ctx)
	if err != nil {
		return nil, err
	}
	dropped := map[flow.Reason]uint64{}
	for cookie, why := range flows.reasons {
		if packets[cookie] > 0 {
			dropped[why] += packets[cookie]
		}
	}
	return dropped, nil
}
