package code

import "math/bits"

// byDestination numbers the switches and gives every switch a rule for each of the others.
func byDestination(g Graph) *Book {
	n := len(g.Arcs)
	b := &Book{Tables: make([][]Rule, n), Dests: make([]Dest, n), Construction: "destination"}
	for _, exits := range g.Exits {
		b.ExitBits = max(b.ExitBits, bits.Len(uint(max(len(exits), 1)-1)))
	}
	const all = 1<<Width - 1
	single := []uint64{0}
	reaches := make([][]bool, n)
	for dst, exits := range g.Exits {
		if len(exits) == 0 {
			continue
		}
		base := uint64(dst) << b.ExitBits
		b.Dests[dst] = Dest{Base: base, Variants: single}
		for i, port := range exits {
			b.Tables[dst] = append(b.Tables[dst], Rule{Value: base | uint64(i), Mask: all, Port: port})
		}
		seen := make([]bool, n)
		seen[dst] = true
		for queue := []int32{int32(dst)}; len(queue) > 0; queue = queue[1:] {
			for _, out := range g.Arcs[queue[0]] {
				if seen[out.To] {
					continue
				}
				seen[out.To] = true
				queue = append(queue, out.To)
				for _, back := range g.Arcs[out.To] {
					if back.To == queue[0] {
						b.Tables[out.To] = append(b.Tables[out.To], Rule{Value: base, Mask: all >> b.ExitBits << b.ExitBits, Port: back.Port})
						break
					}
				}
			}
		}
		reaches[dst] = seen
	}
	b.offer = func(src, dst int32, set []uint64) {
		set[0] = 0
		if reaches[dst][src] {
			set[0] = 1
		}
	}
	b.Warnings = []string{"only one path is offered between two switches"}
	return b
}
