package ruleshape

import (
	"fmt"
	"math"
	"slices"

	"github.com/tinyfib/tinyfib/cmd/tinyfib/internal/rulefile/flowdump"
	"github.com/tinyfib/tinyfib/cmd/tinyfib/internal/rulefile/matchfield"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/base/userfile"
	"github.com/tinyfib/tinyfib/subtable"
)

// flowReader warns of each oddity once, where it first meets it.
type flowReader struct {
	*Rules
	file *userfile.File
	// unknownAt has the first line of each field beyond [matchfield.All].
	unknownAt  []int
	unreadable subtable.Set
	conflicted bool
}

func (r *Rules) readFlows(f *userfile.File) error {
	reader := &flowReader{Rules: r, file: f}
	if err := flowdump.Matches(f, func(name string) bool { return matchfield.Lookup(name) != nil }, reader.addFlow); err != nil {
		return err
	}
	for i, line := range reader.unknownAt {
		at := len(matchfield.All) + i
		f.Warnf(line, "the field %.40q is not known; it is counted as %d bits, by its values", r.Names[at], r.Widths[at])
	}
	return nil
}

func (r *flowReader) addFlow(line int, match flowdump.Match) error {
	var named subtable.Set
	var p protocol
	ranged := false
	for _, field := range match {
		if ethType, ip, ok := field.Protocol(); ok {
			p = protocol{ethType: ethType, ip: max(ip, p.ip)}
			named = named.Union(subtable.SetOf(matchfield.EthType)).Union(when(ip != 0, matchfield.IPProto))
			continue
		}
		parts, err := r.lookup(line, field)
		if err != nil {
			return err
		}
		v := parseValue(field.Value)
		if v.wildcard {
			continue
		}
		switch f := parts[0].Field; {
		case f == matchfield.EthType:
			p.ethType = v.exact(r.Widths[f])
		case f == matchfield.IPProto:
			p.ip = v.exact(r.Widths[f])
		case v.isIPv6 && (f == matchfield.IPv4Src || f == matchfield.IPv4Dst):
			p.ethType = flow.TypeIPv6
		}
		r.checkValue(line, field, parts[0].Field, v)
		named = named.Union(r.fieldsOf(parts, v))
		ranged = ranged || v.ranged
	}
	// A priority can only be matched in a frame that is known to have a tag.
	shape := p.shape(named).Union(when(named.Has(matchfield.VlanPCP), matchfield.VlanVID))
	r.add(shape, ranged)
	if r.Entries[shape] == 1 {
		r.checkConflicts(line, shape)
	}
	if len(r.Entries) > maxShapes {
		return fmt.Errorf("the flows so far match more than %d different sets of fields, which is the limit: split a part of the file", maxShapes)
	}
	return nil
}

// lookup gives an unknown name a field of its own, so that its rule is counted whole.
func (r *flowReader) lookup(line int, field flowdump.Field) ([]matchfield.Part, error) {
	if field == (flowdump.Field{Name: "eth"}) {
		return []matchfield.Part{{Field: matchfield.PacketType}}, nil
	}
	if parts := matchfield.Lookup(field.Name); parts != nil {
		return parts, nil
	}
	at := slices.Index(r.Names, field.Name)
	if at < 0 {
		at = len(r.Names)
		if at > math.MaxUint8 {
			return nil, fmt.Errorf("%.40q is one unknown field more than the limit of %d: is this a dump of flows?", field.Name, len(r.unknownAt))
		}
		r.Names = append(r.Names, field.Name)
		r.Widths = append(r.Widths, 0)
		r.unknownAt = append(r.unknownAt, line)
	}
	return []matchfield.Part{{Field: subtable.Field(at)}}, nil
}

// checkValue widens a field that has no width of its own, and warns of a value that another cannot have.
func (r *flowReader) checkValue(line int, field flowdump.Field, f subtable.Field, v value) {
	switch {
	case int(f) >= len(matchfield.All) || matchfield.All[f].Width == 0:
		r.Widths[f] = max(r.Widths[f], v.width)
	case v.number == nil && !v.ranged && !matchfield.All[f].Symbolic && !r.unreadable.Has(f):
		r.unreadable = r.unreadable.Union(subtable.SetOf(f))
		r.file.Warnf(line, "%s is %.50q, which is not a number or an address; the field is counted all the same", field.Name, field.Value)
	}
}

// fieldsOf returns the parts of a name that a value's mask touches.
func (r *flowReader) fieldsOf(parts []matchfield.Part, v value) (fields subtable.Set) {
	for _, part := range parts {
		// vlan_tci=0 asks for no tag, and so for no priority.
		untagged := part.Field == matchfield.VlanPCP && v.number != nil && v.number.Sign() == 0
		fields = fields.Union(when(len(parts) == 1 || !untagged && v.touches(part.Offset, r.Widths[part.Field]), part.Field))
	}
	return fields
}

func (r *flowReader) checkConflicts(line int, shape subtable.Set) {
	for a := range shape.All() {
		for b := range shape.All() {
			if !r.conflicted && a < b && matchfield.Conflict(a, b) {
				r.conflicted = true
				r.file.Warnf(line, "no packet has both %s and %s; this rule, and any like it, is counted all the same", r.Names[a], r.Names[b])
			}
		}
	}
}
