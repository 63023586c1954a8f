package compress_test

import (
	"context"
	"fmt"
	"log"

	"github.com/tinyfib/tinyfib/wildcard/compress"
)

// Nine exact entries become a few rules, of which the first that matches wins. Every entry keeps its port.
func Example() {
	ports := [][]int32{ // by source, and then by destination
		{1, 1, 1},
		{2, 3, 2},
		{2, 2, 2},
	}
	var entries []compress.Entry
	for src, row := range ports {
		for dst, port := range row {
			entries = append(entries, compress.Entry{Src: int32(src), Dst: int32(dst), Port: port})
		}
	}
	result, err := compress.Compress(context.Background(), entries, compress.Options{})
	if err != nil {
		log.Fatal(err)
	}
	spell := func(address int32) string {
		if address == compress.Any {
			return "*"
		}
		return fmt.Sprint(address)
	}
	for _, rule := range result.Rules {
		fmt.Printf("from %s to %s: port %d\n", spell(rule.Src), spell(rule.Dst), rule.Port)
	}
	// Output:
	// from 1 to 1: port 3
	// from 0 to *: port 1
	// from * to *: port 2
}
