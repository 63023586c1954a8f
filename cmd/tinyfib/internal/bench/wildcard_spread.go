package bench

import (
	"slices"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/model/cabling"
)

// evenPeakLoad returns the highest load between two switches if every node splits its traffic evenly
// among its shortest next hops. That is ideal ECMP, which no table size holds back.
func evenPeakLoad(f *fabric.Fabric, demands []fabric.Demand) (peak float64) {
	plugs, loads := cabling.New(f), make([]float64, 2*len(f.Links))
	byDst := make([][]int32, len(f.Nodes))
	for i, d := range demands {
		byDst[d.Dst] = append(byDst[d.Dst], int32(i))
	}
	isSwitch := func(node fabric.NodeID) bool { return f.Nodes[node].Role == fabric.Switch }
	var next []cabling.Plug
	for dst, arriving := range byDst {
		if len(arriving) == 0 {
			continue
		}
		traffic := make([]float64, len(f.Nodes))
		for _, i := range arriving {
			traffic[demands[i].Src] += demands[i].Load
		}
		distance, order := slices.Repeat([]int{-1}, len(f.Nodes)), []fabric.NodeID{fabric.NodeID(dst)}
		distance[dst] = 0
		forwards := func(node fabric.NodeID) bool { return isSwitch(node) || int(node) == dst }
		for i := 0; i < len(order); i++ {
			for _, plug := range plugs[order[i]] {
				if far := plug.Far.Node; distance[far] < 0 && forwards(order[i]) {
					distance[far], order = distance[order[i]]+1, append(order, far)
				}
			}
		}
		for _, node := range slices.Backward(order[1:]) {
			next = next[:0]
			for _, plug := range plugs[node] {
				if distance[plug.Far.Node] == distance[node]-1 && forwards(plug.Far.Node) {
					next = append(next, plug)
				}
			}
			share := traffic[node] / float64(len(next))
			for _, plug := range next {
				traffic[plug.Far.Node] += share
				loads[plug.Arc] += share
				if isSwitch(node) && isSwitch(plug.Far.Node) {
					peak = max(peak, loads[plug.Arc])
				}
			}
		}
	}
	return peak
}
