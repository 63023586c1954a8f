package compress

func (t *table) byDefault() layout { return t.emptyLayout(t.commonPorts[0]) }

func (t *table) byDirection() layout {
	found, _ := t.smallest(t.byDefault(), t.byLines(0, t.sources), t.byLines(t.sources, t.lines))
	return found
}

// byLines gives each line in a range its commonest port, and makes the commonest of those the
// default. A line with a tie votes for each of the tied ports.
func (t *table) byLines(from, to int32) layout {
	counts, votes := make(tally, len(t.uses)), make(tally, len(t.uses))
	for line := from; line < to; line++ {
		_, most := counts.add(t.line(line))
		for _, c := range t.line(line) {
			if counts[c.port] == most {
				votes[c.port]++
			}
			counts[c.port] = 0
		}
	}
	l := t.emptyLayout(votes.commonest())
	for line := from; line < to; line++ {
		if port, most := counts.add(t.line(line)); most > max(1, counts[l.fallback]) {
			l.wildcards[line] = wildcard{rank: 1, port: port}
		}
		counts.forget(t.line(line))
	}
	return l
}
