package flow

import (
	"fmt"
	"net/netip"
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
)

// Feature names a table, a field, an action, a reason to drop, or a setting that gives an agent work of its own. An agent
// refuses rules that use one which it lacks.
type Feature string

// setting is a key of the fabric file.
type setting string

const (
	slaacSetting setting = "slaac"
	macsSetting  setting = "macs"
)

func (s setting) feature() Feature { return Feature("setting " + s) }

// vocabulary is what one version knows. Versions only add to it, under the next numbers.
type vocabulary struct {
	lastTable  Table
	lastField  Field
	lastOp     Op
	lastReason Reason
}

var (
	thisVersion  = vocabulary{lastTable: 255, lastField: fieldCount - 1, lastOp: opCount - 1, lastReason: reasonCount - 1}
	firstRelease = vocabulary{lastTable: TablePolicy, lastField: TCPFlags, lastOp: OpReturn, lastReason: Probe}
)

func (t Table) feature() Feature  { return Feature("table " + t.String()) }
func (f Field) feature() Feature  { return Feature(fmt.Sprint("field ", uint8(f))) }
func (op Op) feature() Feature    { return Feature(fmt.Sprint("action ", uint8(op))) }
func (r Reason) feature() Feature { return Feature("reason " + r.String()) }

func (v vocabulary) features() (all []Feature) {
	for _, spec := range tables {
		if spec.Table <= v.lastTable {
			all = append(all, spec.Table.feature())
		}
	}
	for field := range v.lastField + 1 {
		all = append(all, field.feature())
	}
	for op := range v.lastOp + 1 {
		all = append(all, op.feature())
	}
	for reason := range v.lastReason + 1 {
		all = append(all, reason.feature())
	}
	return all
}

// Features returns all that this version has.
func Features() []Feature {
	return append(thisVersion.features(), slaacSetting.feature(), macsSetting.feature())
}

// Missing returns the features of this version that are not among some. A list without [TableForward] is from the
// first release, which listed nothing, and stands for what that has.
func Missing(listed []Feature) (missing []Feature) {
	if !slices.Contains(listed, TableForward.feature()) {
		listed = firstRelease.features()
	}
	for _, feature := range Features() {
		if !slices.Contains(listed, feature) {
			missing = append(missing, feature)
		}
	}
	return missing
}

// Features returns those that the pipeline's rules, ports and endpoints use, in order.
func (p Pipeline) Features() (used []Feature) {
	parts := map[interface{ feature() Feature }]bool{}
	for _, rule := range p.Rules {
		parts[rule.Table] = true
		for _, cond := range rule.Match {
			parts[cond.Field] = true
		}
		for _, action := range rule.Actions {
			parts[action.Op] = true
		}
		if why := rule.Drops(); why != NotDropped {
			parts[why] = true
		}
	}
	for _, port := range p.Ports {
		if port.FarKind != fabric.Programmed {
			parts[TableSender] = true // which came with segments
		}
		if port.BroadcastLimit != 0 {
			parts[BroadcastLimit] = true
		}
	}
	for _, endpoint := range p.Endpoints {
		if slices.ContainsFunc(endpoint.Open, func(prefix netip.Prefix) bool { return !prefix.Addr().IsLinkLocalUnicast() }) {
			parts[slaacSetting] = true
		}
	}
	if slices.ContainsFunc(p.Owners, func(owner Owner) bool { return owner.MAC != 0 }) {
		parts[macsSetting] = true
	}
	for part := range parts {
		used = append(used, part.feature())
	}
	slices.Sort(used)
	return used
}
