package bench

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/tinyfib/tinyfib/wildcard/compress"
)

// CompressOptions say what [Compress] measures.
type CompressOptions struct {
	// Tables is the number of small tables of each shape, and TimeLimit the solver's time for
	// each; 0 leaves the solver out.
	Tables    int
	TimeLimit time.Duration
	// Rules is the size of the large tables, which Program compresses from file to file.
	Rules    int
	Program  string
	Seed     uint64
	Progress func(step string, done float64)
}

// Compression is one method's result on random tables of one shape.
type Compression struct {
	Table  string          `json:"table"`
	Method compress.Method `json:"method"`
	Tables int             `json:"tables"`
	Rules  int             `json:"rules"`
	// Saving and Seconds are means.
	Saving  float64 `json:"saving"`
	Seconds float64 `json:"seconds"`
	// Gap is the share of rules above the optimum, on the Solved tables where that is known.
	Solved int     `json:"solved"`
	Gap    float64 `json:"gap"`
}

// shape describes random tables, whose pairs are equally likely and so are their ports.
type shape struct {
	side, rules, ports int
}

func (s shape) String() string { return fmt.Sprintf("%dx%d, %d ports", s.side, s.side, s.ports) }

func (s shape) draw(random *rand.Rand) []compress.Entry {
	entries, drawn := make([]compress.Entry, 0, s.rules), make(map[int]bool, s.rules)
	// Floyd's sampling, which needs no retries even when every pair is drawn.
	for last := s.side*s.side - s.rules; last < s.side*s.side; last++ {
		pair := random.IntN(last + 1)
		if drawn[pair] {
			pair = last
		}
		drawn[pair] = true
		entries = append(entries, compress.Entry{Src: int32(pair / s.side), Dst: int32(pair % s.side), Port: int32(random.IntN(s.ports))})
	}
	random.Shuffle(len(entries), func(i, j int) { entries[i], entries[j] = entries[j], entries[i] })
	return entries
}

// Compress measures every method on small tables of density 0.5, and the whole command on large ones.
func Compress(ctx context.Context, opt CompressOptions) (results []Compression, err error) {
	for _, s := range []shape{{10, 50, 2}, {10, 50, 9}, {15, 112, 2}, {15, 112, 9}} {
		rows, err := compressSmall(ctx, s, opt)
		if err != nil {
			return nil, err
		}
		results = append(results, rows...)
	}
	if opt.Rules == 0 {
		return results, nil
	}
	full := 1
	for full*full < opt.Rules {
		full++
	}
	for _, side := range []int{full, max(full, opt.Rules/10), max(full, opt.Rules/3), opt.Rules} {
		rows, err := compressLarge(ctx, shape{side, opt.Rules, 4}, opt)
		if err != nil {
			return nil, err
		}
		results = append(results, rows...)
	}
	return results, nil
}

func compressSmall(ctx context.Context, s shape, opt CompressOptions) ([]Compression, error) {
	methods := compress.Methods()
	if opt.TimeLimit == 0 {
		methods = slices.DeleteFunc(methods, func(m compress.Method) bool { return m == compress.Exact })
	}
	rows, random := make([]Compression, len(methods)), rand.New(rand.NewPCG(opt.Seed, 0))
	solved, optimal, above := 0, 0, make([]int, len(methods))
	for n := range opt.Tables {
		opt.Progress(s.String(), float64(n)/float64(opt.Tables))
		entries, sizes, bound := s.draw(random), make([]int, len(methods)), 0
		for i, method := range methods {
			began := time.Now()
			result, err := compress.Compress(ctx, entries, compress.Options{Method: method, Seed: opt.Seed, TimeLimit: opt.TimeLimit})
			if err != nil {
				return nil, err
			}
			sizes[i], bound = len(result.Rules), max(bound, result.Bound)
			rows[i].Seconds += time.Since(began).Seconds() / float64(opt.Tables)
			rows[i].Saving += (1 - float64(sizes[i])/float64(s.rules)) / float64(opt.Tables)
		}
		if slices.Min(sizes) == bound {
			solved, optimal = solved+1, optimal+bound
			for i, size := range sizes {
				above[i] += size - bound
			}
		}
	}
	for i, method := range methods {
		row := &rows[i]
		row.Table, row.Rules, row.Method, row.Tables = s.String(), s.rules, method, opt.Tables
		row.Solved, row.Gap = solved, float64(above[i])/float64(max(optimal, 1))
	}
	return rows, nil
}

// compressLarge times the command itself, on a file of IPv4 addresses in random order.
func compressLarge(ctx context.Context, s shape, opt CompressOptions) (rows []Compression, err error) {
	opt.Progress(s.String(), 0)
	dir, err := os.MkdirTemp("", "tinyfib-bench-")
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(dir)) }()
	address := func(n int32) netip.Addr { return netip.AddrFrom4([4]byte{10, byte(n >> 16), byte(n >> 8), byte(n)}) }
	file, text := filepath.Join(dir, "table.csv"), []byte("src,dst,port\n")
	for _, e := range s.draw(rand.New(rand.NewPCG(opt.Seed, 0))) {
		text = fmt.Appendf(text, "%s,%s,%d\n", address(e.Src), address(e.Dst), e.Port+1)
	}
	if err := os.WriteFile(file, text, 0o600); err != nil {
		return nil, err
	}
	for _, method := range []compress.Method{compress.Default, compress.Direction, compress.Greedy, compress.Best} {
		var report struct {
			After float64 `json:"rules_after"`
		}
		took, err := runChild(ctx, &report, opt.Program, "compress", file, "--method", string(method), "--seed", fmt.Sprint(opt.Seed), "--out", filepath.Join(dir, "small.csv"), "--json")
		if err != nil {
			return nil, fmt.Errorf("compress %s: %w", s, err)
		}
		rows = append(rows, Compression{Table: s.String(), Rules: s.rules, Method: method, Tables: 1, Saving: 1 - report.After/float64(s.rules), Seconds: took.seconds})
	}
	return rows, nil
}
