package subtable_test

import (
	"fmt"

	"github.com/tinyfib/tinyfib/subtable"
)

// Rules that match a MAC and rules that match addresses take less room in a sub-table each.
func Example() {
	const mac, ipSrc, ipDst, tcpDst subtable.Field = 0, 1, 2, 3
	names := []string{mac: "mac", ipSrc: "ip_src", ipDst: "ip_dst", tcpDst: "tcp_dst"}
	widths := []int{mac: 48, ipSrc: 32, ipDst: 32, tcpDst: 16}
	rulesByShape := map[subtable.Set]int{
		subtable.SetOf(mac):                  1000,
		subtable.SetOf(ipSrc, ipDst):         20,
		subtable.SetOf(ipSrc, ipDst, tcpDst): 300,
	}

	layout := subtable.Split(widths, rulesByShape, 2)
	for i, fields := range layout {
		fmt.Printf("sub-table %d:", i)
		for field := range fields.All() {
			fmt.Print(" ", names[field])
		}
		fmt.Println()
	}
	fmt.Println("a rule on ip_dst goes into sub-table", layout.Place(widths, subtable.SetOf(ipDst)))
	whole := subtable.Split(widths, rulesByShape, 1)
	fmt.Println(layout.Bits(widths, rulesByShape), "bits in place of", whole.Bits(widths, rulesByShape))
	// Output:
	// sub-table 0: mac
	// sub-table 1: ip_src ip_dst tcp_dst
	// a rule on ip_dst goes into sub-table 1
	// 73600 bits in place of 168960
}
