package pairfile

import "hash/maphash"

// names gives the distinct values of a column numbers from 0. A million of them do not fit a
// processor's cache, and here a map of strings takes about three times as long: this table packs
// the text, grows without hashing again, and looks up a batch at a time so that misses overlap.
type names struct {
	seed maphash.Seed
	text []byte
	ends []uint32 // of each value in text, after a leading 0
	// A slot has a value's hash in its upper half and its number plus one in the lower, or is 0.
	slots []uint64
}

// batch is the most values that one call of [names.number] takes.
const batch = 256

func newNames() *names {
	return &names{seed: maphash.MakeSeed(), ends: []uint32{0}, slots: make([]uint64, 4*batch)}
}

func (n *names) count() int32 { return int32(len(n.ends) - 1) }

func (n *names) value(number int32) []byte { return n.text[n.ends[number]:n.ends[number+1]] }

// number fills in the numbers of the values, and adds those that are new.
func (n *names) number(values []string, numbers []int32) {
	if 2*(len(n.ends)+len(values)) > len(n.slots) {
		n.grow()
	}
	var hashes, guesses [batch]uint64
	for i, value := range values {
		hashes[i] = maphash.String(n.seed, value) >> 32
	}
	for i := range values {
		guesses[i] = n.slots[n.home(hashes[i])]
	}
	var known [batch][]byte
	for i, guess := range guesses[:len(values)] {
		if guess != 0 && guess>>32 == hashes[i] {
			numbers[i] = int32(guess) - 1
			known[i] = n.value(numbers[i])
		}
	}
	for i, value := range values {
		if known[i] == nil || string(known[i]) != value {
			numbers[i] = n.find(value, hashes[i])
		}
	}
}

func (n *names) home(hash uint64) uint64 { return hash & uint64(len(n.slots)-1) }

func (n *names) find(value string, hash uint64) int32 {
	at := n.home(hash)
	for ; n.slots[at] != 0; at = n.home(at + 1) {
		if slot := n.slots[at]; slot>>32 == hash && string(n.value(int32(slot)-1)) == value {
			return int32(slot) - 1
		}
	}
	n.text = append(n.text, value...)
	n.ends = append(n.ends, uint32(len(n.text)))
	n.slots[at] = hash<<32 | uint64(n.count())
	return n.count() - 1
}

func (n *names) grow() {
	old := n.slots
	n.slots = make([]uint64, 2*len(old))
	for _, slot := range old {
		if slot != 0 {
			at := n.home(slot >> 32)
			for n.slots[at] != 0 {
				at = n.home(at + 1)
			}
			n.slots[at] = slot
		}
	}
}
