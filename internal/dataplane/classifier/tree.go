package classifier

import (
	"math"
	"math/bits"
	"math/rand/v2"

	"github.com/tinyfib/tinyfib/subtable"
)

// These numbers are those of bpf/policy.h.
const (
	cellNode        = 0x100
	cellOffsetShift = 9
	cellUnit        = 4
	addressMix      = 0x9e3779b97f4a7c15

	largestImage = cellUnit << (32 - cellOffsetShift)
)

// deepest bounds the work for rules that no cut tells apart. What is left there is searched in order.
const deepest = 40

// words is the part of a search that nodes hash: the addresses, and then the other headers.
type words [5]uint64

// cut says how many leading bits of each field a node hashes. It never takes the flags.
type cut [fieldFlags]uint8

func (c cut) takes(e *entry) bool {
	for field, length := range c {
		if e.lengths[field] < length {
			return false
		}
	}
	return true
}

// tree builds the nodes of one network and family.
type tree struct {
	*Classifier
	layout subtable.Layout
	ipv6   bool
	random *rand.Rand
	census census
	// ahead has, by node, the lowest head that a search can find from there on.
	ahead map[uint32]uint32
}

// newTree gives each entry its sub-table.
func newTree(c *Classifier, entries []*entry, ipv6 bool) *tree {
	widths, shapes := fieldWidths(ipv6), map[subtable.Set]int{}
	for _, e := range entries {
		shapes[e.shape]++
	}
	t := &tree{Classifier: c, layout: subtable.Split(widths, shapes, c.tables), ipv6: ipv6, random: rand.New(rand.NewPCG(1, 1))}
	t.ahead = map[uint32]uint32{0: math.MaxUint32}
	for shape := range shapes {
		shapes[shape] = t.layout.Place(widths, shape)
	}
	for _, e := range entries {
		e.table = shapes[e.shape]
		e.words = t.pack(func(field subtable.Field) (high, low uint64) { return e.values[field].Hi, e.values[field].Lo })
	}
	return t
}

// addSubtables writes where each sub-table's entries have their fields.
func (t *tree) addSubtables() uint32 {
	var all []byte
	for _, fields := range t.layout {
		var offsets []byte
		size := 4
		for field, width := range fieldWidths(t.ipv6) {
			var has uint64
			offsets = append(offsets, byte(size))
			if fields.Has(subtable.Field(field)) {
				has, size = math.MaxUint64, size+width/8
			}
			all = native.AppendUint64(all, has)
		}
		all = append(append(all, offsets...), byte(size), 0)
	}
	return t.add(all, 8)
}

// addRoot returns the first node of a search, or 0 if there are no entries.
func (t *tree) addRoot(entries []*entry) uint32 {
	if len(entries) == 0 {
		return 0
	}
	return t.addNode(entries, 0, 0)
}

// pack places each field's high and low word as a search has them.
func (t *tree) pack(field func(subtable.Field) (high, low uint64)) (w words) {
	w[0], w[1] = field(fieldSrc)
	w[2], w[3] = field(fieldDst)
	if !t.ipv6 {
		w = words{w[0] | w[2]>>32}
	}
	for _, place := range [...]struct {
		field subtable.Field
		down  int
	}{{fieldSrcPort, 32}, {fieldDstPort, 48}, {fieldProtocol, 24}} {
		high, _ := field(place.field)
		w[4] |= high >> place.down
	}
	return w
}

func (t *tree) masks(c cut) words {
	return t.pack(func(field subtable.Field) (high, low uint64) {
		return ^(^uint64(0) >> c[field]), ^(^uint64(0) >> (max(c[field], 64) - 64))
	})
}

func (t *tree) addressWords() int {
	if t.ipv6 {
		return 4
	}
	return 1
}

// hash is what visit computes before it multiplies.
func (t *tree) hash(e *entry, masks *words) (h uint64) {
	for w := range t.addressWords() {
		h = (h ^ h>>32 ^ e.words[w]&masks[w]) * addressMix
	}
	return h ^ h>>32 ^ e.words[4]&masks[4]
}

// addNode returns the first node of a search through some entries, which goes on to next afterwards.
func (t *tree) addNode(entries []*entry, next uint32, depth int) uint32 {
	var c cut
	if depth < deepest {
		c, _ = t.bestCut(entries)
	}
	return t.addCut(entries, c, next, depth)
}

func (t *tree) addCut(entries []*entry, c cut, next uint32, depth int) uint32 {
	var taken, left []*entry
	var hashes []uint64
	masks, keys := t.masks(c), map[uint64]bool{}
	for _, e := range entries {
		if c.takes(e) {
			taken, hashes = append(taken, e), append(hashes, t.hash(e, &masks))
			keys[hashes[len(hashes)-1]] = true
		} else {
			left = append(left, e)
		}
	}
	if left != nil {
		next = t.addNode(left, next, depth+1)
	}
	// Three more bits of the hash mark the keys within a cell, which turns most other packets away.
	size := bits.Len(uint(len(keys)-1) * 3 / 2)
	shift := uint8(64 - size - 3)
	multiplier := t.spread(hashes, len(keys), size)
	cells, members := make([]uint32, 1<<size), make([][]*entry, 1<<size)
	for i, e := range taken {
		place := hashes[i] * multiplier >> shift
		cells[place>>3] |= 1 << (place & 7)
		members[place>>3] = append(members[place>>3], e)
	}
	var table []byte
	for i, cell := range cells {
		if cell != 0 {
			cell |= t.addCell(members[i], c == cut{}, next, depth+1)
		}
		table = native.AppendUint32(table, cell)
	}
	node := native.AppendUint64(native.AppendUint64(nil, multiplier), masks[4])
	ahead := min(taken[0].head, t.ahead[next])
	for _, word := range []uint32{next, taken[0].head, ahead, t.add(table, 4)<<6 | uint32(shift)} {
		node = native.AppendUint32(node, word)
	}
	for _, mask := range masks[:t.addressWords()] {
		node = native.AppendUint64(node, mask)
	}
	offset := t.add(node, 8)
	t.ahead[offset] = ahead
	return offset
}

// spread returns a multiplier that leaves keys in as many cells as a few tries can. With many keys, one
// is as good as another.
func (t *tree) spread(hashes []uint64, keys, size int) (best uint64) {
	const fewKeys, tries = 64, 16
	for try, most := 0, 0; most < keys && (try == 0 || keys <= fewKeys && try < tries); try++ {
		multiplier := t.random.Uint64() | 1
		t.census.reset(keys)
		for _, hash := range hashes {
			t.census.count(hash * multiplier >> (64 - size))
		}
		if cells := len(t.census.used); cells > most {
			best, most = multiplier, cells
		}
	}
	return best
}

// addCell returns a cell's offset and kind.
func (t *tree) addCell(entries []*entry, uncut bool, next uint32, depth int) uint32 {
	if !uncut && depth < deepest {
		if c, worthIt := t.bestCut(entries); worthIt {
			return t.addCut(entries, c, next, depth)/cellUnit<<cellOffsetShift | cellNode
		}
	}
	var leaf []byte
	for i, e := range entries {
		leaf = e.appendTo(leaf, t.layout, t.ipv6, i == len(entries)-1)
	}
	t.Entries, t.EntryBytes = t.Entries+len(entries), t.EntryBytes+len(leaf)
	return t.add(leaf, cellUnit) / cellUnit << cellOffsetShift
}
