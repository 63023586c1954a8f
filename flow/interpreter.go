package flow

import (
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
)

// Interpreter runs frames through a pipeline. It is the definition of what the rules mean, and is
// safe for concurrent use.
type Interpreter struct {
	tables map[Table][]*shape
}

// shape holds the rules of one table that test the same bits, by a hash of what they expect there.
type shape struct {
	example Match
	rules   map[uint64][]*Rule
}

// hash mixes the bits that the shape tests.
func (s *shape) hash(value func(position int) Value) (h uint64) {
	const odd = 0x9e3779b97f4a7c15
	for i, cond := range s.example {
		v := value(i).and(cond.Mask)
		h = (((h^v.Hi)*odd ^ v.Lo) + h>>32) * odd
	}
	return h
}

// NewInterpreter indexes rules, which must not change afterwards.
func NewInterpreter(rules []Rule) *Interpreter {
	in := &Interpreter{tables: map[Table][]*shape{}}
	sameBits := func(a, b Cond) bool { return a.Field == b.Field && a.Mask == b.Mask }
	for i := range rules {
		rule := &rules[i]
		shapes := in.tables[rule.Table]
		at := slices.IndexFunc(shapes, func(s *shape) bool { return slices.EqualFunc(s.example, rule.Match, sameBits) })
		if at < 0 {
			at, shapes = len(shapes), append(shapes, &shape{example: rule.Match, rules: map[uint64][]*Rule{}})
			in.tables[rule.Table] = shapes
		}
		key := shapes[at].hash(func(position int) Value { return rule.Match[position].Value })
		shapes[at].rules[key] = append(shapes[at].rules[key], rule)
	}
	return in
}

func (in *Interpreter) lookup(table Table, fields *[fieldCount]Value) (best *Rule) {
	for _, s := range in.tables[table] {
		key := s.hash(func(position int) Value { return fields[s.example[position].Field] })
		for _, rule := range s.rules[key] {
			if (best == nil || rule.Priority > best.Priority) && rule.Match.holds(fields) {
				best = rule
			}
		}
	}
	return best
}

// Sent is a frame that leaves a node.
type Sent struct {
	Port  fabric.Port
	Frame []byte
}

// Result is what a node does with one frame.
type Result struct {
	// Matched holds the rule that acted in each table on the way.
	Matched []*Rule
	Sent    []Sent
	// Dropped is [NotDropped] exactly when something was sent.
	Dropped Reason
}

// Run takes a frame that arrives on a port through the pipeline. It does not change frame.
func (in *Interpreter) Run(port fabric.Port, frame []byte) Result {
	if len(frame) < ethHeader {
		return Result{Dropped: NoRule}
	}
	p := packet{frame: slices.Clip(slices.Clone(frame))}
	p.parse()
	p.fields[InPort].Lo = uint64(port)
	var result Result
	for table, more := TableForward, true; more; {
		rule := in.lookup(table, &p.fields)
		if rule == nil {
			result.Dropped = NoRule
			break
		}
		result.Matched = append(result.Matched, rule)
		table, more = p.apply(rule.Actions, &result)
	}
	if len(result.Sent) > 0 {
		result.Dropped = NotDropped
	} else if result.Dropped == NotDropped {
		result.Dropped = Hairpin
	}
	return result
}

// apply carries out a rule's actions, and returns the table to go on in, if any.
func (p *packet) apply(actions []Action, result *Result) (Table, bool) {
	in := fabric.Port(p.fields[InPort].Lo)
	for _, action := range actions {
		switch action.Op {
		case OpDrop:
			result.Dropped = Reason(action.Arg)
		case OpOutput:
			if out := fabric.Port(action.Arg); out != in {
				result.Sent = append(result.Sent, Sent{out, slices.Clone(p.frame)})
			}
		case OpReturn:
			result.Sent = append(result.Sent, Sent{in, slices.Clone(p.frame)})
		case OpPushVID, OpShiftVID, OpPopVID:
			p.setTag(action)
		case OpGoto:
			return Table(action.Arg), true
		case OpSetEthSrc:
			p.setMAC(EthSrc, action.Arg)
		case OpSetEthDst:
			p.setMAC(EthDst, action.Arg)
		case OpSetNetwork:
			p.fields[Network].Lo = action.Arg
		case OpSetBucket:
			p.fields[Bucket].Lo = action.Arg
		case OpHash:
			p.fields[Bucket].Lo = uint64(p.connectionHash()) % action.Arg
		case OpAdvertise:
			p.transport[0], p.fields[ICMPType].Lo = NeighbourAdvertisement, NeighbourAdvertisement
		case OpAnswer:
			p.answer(Reply(action.Arg))
			result.Sent = append(result.Sent, Sent{in, p.frame})
		}
	}
	return 0, false
}
