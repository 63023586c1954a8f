package topology

import (
	"errors"
	"math"
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
)

// In BCube and DCell the servers forward too, so each is a switch (srvN) with one host (hN) on it.

// bcube builds n^(l+1) servers. At each level, a switch joins the n servers whose numbers differ
// only in that level's digit, in base n.
func bcube(d *draft, args arguments) error {
	n, levels := args["n"], float64(args["l"])+1
	if n < 2 {
		return errors.New("n, the number of ports of a switch, must be 2 or more")
	}
	count := math.Pow(float64(n), levels)
	if err := checkSize(count*(2+levels/float64(n)), count*(levels+1)); err != nil {
		return err
	}
	servers := d.addNumbered("srv", fabric.Switch, int(count))
	perLevel := len(servers) / n
	switches := d.addNumbered("sw", fabric.Switch, int(levels)*perLevel)
	d.addRacks(servers, 1)
	weight := 1 // of the level's digit
	for level := range slices.Chunk(switches, perLevel) {
		for i, server := range servers {
			d.connect(server, level[i/(weight*n)*weight+i%weight])
		}
		weight *= n
	}
	return nil
}

// dcell starts from n servers on a switch. A cell of the next level has one cell more than each
// of them has servers, with one cable between every two cells.
func dcell(d *draft, args arguments) error {
	n, levels := args["n"], args["l"]
	count := float64(n)
	for level := 0; level < levels && count <= maxNodes; level++ {
		count *= count + 1
	}
	if err := checkSize(count*(2+1/float64(n)), count*(2+float64(levels)/2)); err != nil {
		return err
	}
	servers := d.addNumbered("srv", fabric.Switch, int(count))
	switches := d.addNumbered("sw", fabric.Switch, len(servers)/n)
	d.addRacks(servers, 1)
	for i, server := range servers {
		d.connect(server, switches[i/n])
	}
	for size := n; size < len(servers); size *= size + 1 {
		for cell := range slices.Chunk(servers, size*(size+1)) {
			for i := range size {
				for j := i + 1; j <= size; j++ {
					d.connect(cell[i*size+j-1], cell[j*size+i])
				}
			}
		}
	}
	return nil
}
