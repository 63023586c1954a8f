package flowmerge

import "github.com/tinyfib/tinyfib/cmd/tinyfib/internal/rulefile/flowdump"

// table is one OpenFlow table.
type table struct {
	items []*item
	miss  *item // the highest lasting flow that matches everything, if any
	// byField sorts the items by their exact test of a field, and has the rest under the zero test.
	// A field is added when it is first asked for.
	byField map[string]map[flowdump.Test][]*item
}

func (t *table) add(it *item) {
	t.items = append(t.items, it)
	for field, index := range t.byField {
		addTo(index, field, it)
	}
}

func addTo(index map[flowdump.Test][]*item, field string, it *item) {
	key := ifExact(it.pattern.Test(field))
	index[key] = append(index[key], it)
}

func ifExact(t flowdump.Test) flowdump.Test {
	if t.Exact() {
		return t
	}
	return flowdump.Test{}
}

// near returns two lists that hold every item that overlaps the pattern, and as few others as any
// one field can rule out. Without it, a table with a group for each tenant takes quadratic time.
func (t *table) near(pattern flowdump.Pattern) [2][]*item {
	near := [2][]*item{t.items}
	for _, test := range pattern {
		if !test.Exact() {
			continue
		}
		index := t.byField[test.Field]
		if index == nil {
			index = map[flowdump.Test][]*item{}
			for _, it := range t.items {
				addTo(index, test.Field, it)
			}
			t.byField[test.Field] = index
		}
		if same, loose := index[test], index[flowdump.Test{}]; len(same)+len(loose) < len(near[0])+len(near[1]) {
			near = [2][]*item{same, loose}
		}
	}
	return near
}

// floor is the priority that wildcards must stay above.
func (t *table) floor() int {
	if t.miss == nil {
		return -1
	}
	return t.miss.Priority
}
