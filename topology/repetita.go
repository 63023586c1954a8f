package topology

import (
	"slices"
	"strconv"
	"strings"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/base/userfile"
	"github.com/tinyfib/tinyfib/internal/base/wording"
)

// repetitaReader reads sections such as "NODES 79": a count, a line of headings, and that many rows.
// Edges and demands refer to nodes by their place in NODES, from 0.
type repetitaReader struct{ scanner }

// nextLine returns the words of the next line that has any.
func (r *repetitaReader) nextLine() []string {
	r.skip()
	line, _, _ := strings.Cut(r.rest, "\n")
	return strings.Fields(r.take(len(line)))
}

// section calls row with the values under the wanted headings.
func (r *repetitaReader) section(name string, wanted []string, row func(values []string) error) error {
	if r.atEnd() {
		return r.expected(name)
	}
	title := r.nextLine()
	if len(title) != 2 || !strings.EqualFold(title[0], name) {
		return r.file.Errorf(r.line, "expected \"%s COUNT\": check the count of the section above", name)
	}
	count, err := strconv.Atoi(title[1])
	if err != nil || count < 0 {
		return r.file.Errorf(r.line, "the count of %s is %.40q: give a whole number", name, title[1])
	}
	headings := r.nextLine()
	places := make([]int, len(wanted))
	for i, heading := range wanted {
		places[i] = slices.IndexFunc(headings, func(h string) bool { return strings.EqualFold(h, heading) })
		if places[i] < 0 {
			return r.file.Errorf(r.line, "the headings of %s lack %q: they must include %s", name, heading, strings.Join(wanted, ", "))
		}
	}
	values := make([]string, len(wanted))
	for n := range count {
		if r.atEnd() {
			return r.expected("row " + strconv.Itoa(n+1) + " of " + name + " " + title[1])
		}
		words := r.nextLine()
		if len(words) != len(headings) {
			return r.file.Errorf(r.line, "row %d of %s has %s under %d headings: check the row, and the count of %d",
				n+1, name, wording.Counted(len(words), "value"), len(headings), count)
		}
		for i, place := range places {
			values[i] = words[place]
		}
		if err := row(values); err != nil {
			return err
		}
	}
	return nil
}

func (r *repetitaReader) end(name string) error {
	if !r.atEnd() {
		return r.file.Errorf(r.line, "there are more rows than the count of %s says: correct the count", name)
	}
	return nil
}

func readRepetitaGraph(file *userfile.File) (*sketch, error) {
	r, s := repetitaReader{newScanner(file)}, newSketch(file)
	var nodes []placedNode
	err := r.section("NODES", []string{"label", "x", "y"}, func(v []string) error {
		nodes = append(nodes, placedNode{id: strconv.Itoa(len(nodes)), label: v[0], x: v[1], y: v[2], line: r.line})
		return checkCounts(file, len(nodes), 0)
	})
	if err != nil {
		return nil, err
	}
	if err := s.addPlacedNodes(nodes); err != nil {
		return nil, err
	}
	err = r.section("EDGES", []string{"src", "dest", "bw"}, func(v []string) error {
		capacity, err := readAmount(file, r.line, "bandwidth", v[2])
		if err != nil {
			return err
		}
		return s.addCable(v[0], v[1], cable{capacity: capacity, oneWay: true, line: r.line})
	})
	if err != nil {
		return nil, err
	}
	// The published data sets give delays in different units, and no file says which.
	file.Warnf(0, "left out the links' weights and delays")
	return s, r.end("EDGES")
}

// readRepetitaDemands takes node N to be the fabric's switch N, as it is in a fabric read from the
// matching graph.
func readRepetitaDemands(file *userfile.File, f *fabric.Fabric) ([]namedDemand, error) {
	var switches []string
	for _, n := range f.Nodes {
		if n.Role == fabric.Switch {
			switches = append(switches, n.Name)
		}
	}
	r := repetitaReader{newScanner(file)}
	var traffic []namedDemand
	err := r.section("DEMANDS", []string{"src", "dest", "bw"}, func(v []string) error {
		var ends [2]string
		for i := range ends {
			index, err := strconv.Atoi(v[i])
			if err != nil || index < 0 || index >= len(switches) {
				return file.Errorf(r.line, "there is no node %.40q, as the network's switches go from 0 to %d: use the graph that these demands belong to",
					v[i], len(switches)-1)
			}
			ends[i] = switches[index]
		}
		load, err := readAmount(file, r.line, "bandwidth", v[2])
		traffic = append(traffic, namedDemand{src: ends[0], dst: ends[1], load: load, line: r.line})
		return err
	})
	if err != nil {
		return nil, err
	}
	return traffic, r.end("DEMANDS")
}
