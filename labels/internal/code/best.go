package code

// excess returns the most rules that any switch has beyond one per port.
func excess(g Graph, b *Book) int {
	most := 0
	for s, table := range b.Tables {
		most = max(most, len(table)-g.ports(int32(s)))
	}
	return most
}
