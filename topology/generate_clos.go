package topology

import (
	"errors"

	"github.com/tinyfib/tinyfib/fabric"
)

// fatTree builds k pods of k/2 edge and k/2 aggregation switches, under (k/2)² core switches.
func fatTree(d *draft, args arguments) error {
	k, half := args["k"], args["k"]/2
	if k%2 != 0 {
		return errors.New("k must be even, since half of a switch's ports lead up")
	}
	hosts, given := args["hosts"]
	if !given {
		hosts = half
	}
	racks := float64(k) * float64(half)
	if err := checkSize(racks*(2.5+float64(hosts)), racks*(float64(k)+float64(hosts))); err != nil {
		return err
	}
	edges := d.addNumbered("edge", fabric.Switch, k*half)
	aggs := d.addNumbered("agg", fabric.Switch, k*half)
	cores := d.addNumbered("core", fabric.Switch, half*half)
	d.addRacks(edges, hosts)
	for pod := range k {
		d.connectAll(edges[pod*half:][:half], aggs[pod*half:][:half])
	}
	for i := range aggs {
		d.connectAll(aggs[i:i+1], cores[i%half*half:][:half])
	}
	return nil
}

func leafSpine(d *draft, args arguments) error {
	spineCount, leafCount, perLeaf := float64(args["spines"]), float64(args["leaves"]), float64(args["hosts"])
	if err := checkSize(spineCount+leafCount*(1+perLeaf), leafCount*(spineCount+perLeaf)); err != nil {
		return err
	}
	leaves := d.addNumbered("leaf", fabric.Switch, args["leaves"])
	spines := d.addNumbered("spine", fabric.Switch, args["spines"])
	d.addRacks(leaves, args["hosts"])
	d.connectAll(leaves, spines)
	return nil
}

// vl2 builds di aggregation switches of da ports. Half of those lead up, one to each intermediate
// switch; the other half lead to racks of t hosts, each of which hangs on a pair of them.
func vl2(d *draft, args arguments) error {
	da, di := args["da"], args["di"]
	if da%2 != 0 || di%2 != 0 {
		return errors.New("da and di must be even, since aggregation switches come in pairs and half of their ports lead up")
	}
	racks, perRack := float64(da)*float64(di)/4, float64(args["t"])
	if err := checkSize(racks*(1+perRack)+float64(di)+float64(da/2), racks*(4+perRack)); err != nil {
		return err
	}
	tors := d.addNumbered("tor", fabric.Switch, da*di/4)
	aggs := d.addNumbered("agg", fabric.Switch, di)
	intermediates := d.addNumbered("int", fabric.Switch, da/2)
	d.addRacks(tors, args["t"])
	for pair := range di / 2 {
		d.connectAll(tors[pair*da/2:][:da/2], aggs[2*pair:][:2])
	}
	d.connectAll(aggs, intermediates)
	return nil
}
