package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/tinyfib/tinyfib/cmd/tinyfib/internal/rulefile/flowdump"
	"github.com/tinyfib/tinyfib/cmd/tinyfib/internal/rulefile/flowmerge"
	"github.com/tinyfib/tinyfib/cmd/tinyfib/internal/rulefile/pairfile"
	"github.com/tinyfib/tinyfib/internal/base/userfile"
	"github.com/tinyfib/tinyfib/wildcard/compress"
)

// compression is what `tinyfib compress` reports.
type compression struct {
	Method compress.Method `json:"method"`
	Before int             `json:"rules_before"`
	After  int             `json:"rules_after"`
	// Bound and Gap are for the exact method, and Kept and KeptWhy for a dump of flows.
	Bound   *int             `json:"bound,omitempty"`
	Gap     *float64         `json:"gap,omitempty"`
	Kept    *int             `json:"flows_kept,omitempty"`
	KeptWhy []flowmerge.Kept `json:"kept,omitempty"`

	wildcards bool
	write     func(io.Writer) error
}

func compressCommand() *cobra.Command {
	var opt compress.Options
	var method, out string
	var asJSON bool
	cmd := &cobra.Command{
		Use:   "compress FILE",
		Short: "Shrink a forwarding table with wildcard rules",
		Long: `Shrink a forwarding table with wildcard rules. Every listed pair keeps its port; a pair that is
not listed may match a wildcard afterwards.

FILE is CSV with the header src,dst,port, or the output of ovs-ofctl dump-flows. The result has the
same form, and goes to stdout unless --out or --json is given.`,
		Example: `  tinyfib compress table.csv --out small.csv
  ovs-ofctl dump-flows br0 | tinyfib compress /dev/stdin > br0.flows`,
		Args: cobra.ExactArgs(1),
	}
	cmd.Flags().StringVar(&method, "method", string(compress.Best), "default, direction, greedy, best or exact")
	cmd.Flags().StringVar(&out, "out", "", "write the compressed table to this file")
	cmd.Flags().Uint64Var(&opt.Seed, "seed", 1, "seed of the search")
	cmd.Flags().DurationVar(&opt.TimeLimit, "time-limit", time.Minute, "how long the solver of --method exact may run")
	cmd.Flags().BoolVar(&asJSON, "json", false, "print one JSON object")
	cmd.RunE = action(func(ctx context.Context, args []string) error {
		opt.Method = compress.Method(strings.ToLower(method))
		if !slices.Contains(compress.Methods(), opt.Method) {
			return badInput(fmt.Errorf("--method is %q: choose default, direction, greedy, best or exact", method))
		}
		if opt.TimeLimit <= 0 {
			return badInput(errors.New("--time-limit must be above zero, such as 30s"))
		}
		result, err := compressFile(ctx, args[0], opt)
		if errors.Is(err, compress.ErrTooLarge) {
			return fmt.Errorf("%w; use --method best", err)
		} else if err != nil {
			return err
		}
		if out != "" {
			var files userfile.Batch
			defer files.Discard()
			err = files.Add(out, result.write)
			if err == nil {
				err = files.Commit()
			}
			err = badInput(err)
		} else if !asJSON {
			err = result.write(os.Stdout)
		}
		switch {
		case err != nil:
			return err
		case result.wildcards:
			warn("pairs that the input does not list may now match a wildcard, and be forwarded instead of missing the table")
		}
		switch {
		case asJSON:
			return printJSON(result)
		case out == "":
			result.print(os.Stderr)
		default:
			result.print(os.Stdout)
		}
		return nil
	})
	return cmd
}

func compressFile(ctx context.Context, path string, opt compress.Options) (compression, error) {
	file, err := readText(ctx, path)
	if err != nil {
		return compression{}, err
	}
	defer func() { warnAll(file.Warnings) }()
	table, err := pairfile.Read(file)
	if errors.Is(err, userfile.ErrNoHeader) {
		return compressDump(ctx, file, opt)
	} else if err != nil {
		return compression{}, badInput(err)
	}
	result, err := compress.Compress(ctx, table.Entries, opt)
	if err != nil {
		return compression{}, file.Errorf(0, "%w", err)
	}
	c := newCompression(opt.Method, len(table.Entries), len(result.Rules), result.Bound)
	c.wildcards, c.write = c.After > 0, func(w io.Writer) error { return table.Write(w, result.Rules) }
	return c, nil
}

func compressDump(ctx context.Context, file *userfile.File, opt compress.Options) (compression, error) {
	dump, err := flowmerge.Read(file)
	if errors.Is(err, flowdump.ErrNotDump) {
		err = fmt.Errorf("%w\nNor does it have the CSV header src,dst,port. Add that line, or give the output of `ovs-ofctl dump-flows`", err)
	}
	if err != nil {
		return compression{}, badInput(err)
	}
	result, err := dump.Merge(ctx, opt)
	if err != nil {
		return compression{}, err
	}
	c := newCompression(opt.Method, result.Before, len(result.Flows), result.Bound)
	c.wildcards = c.After < c.Before
	c.write = result.Write
	c.Kept = new(0)
	c.KeptWhy = result.Kept
	for _, kept := range result.Kept {
		*c.Kept += kept.Flows
	}
	return c, nil
}

func newCompression(method compress.Method, before, after, bound int) compression {
	c := compression{Method: method, Before: before, After: after}
	if method == compress.Exact {
		c.Bound = &bound
		c.Gap = new(float64(after-bound) / float64(max(after, 1)))
	}
	return c
}

func (c compression) print(w io.Writer) {
	fmt.Fprintf(w, "rules: %d before, %d after, %.1f%% saved by method %s\n", c.Before, c.After, 100*float64(c.Before-c.After)/float64(max(c.Before, 1)), c.Method)
	switch {
	case c.Bound == nil:
	case *c.Bound == c.After:
		fmt.Fprintln(w, "that is the optimum")
	default:
		fmt.Fprintf(w, "not proved optimal: the optimum is at least %d, a gap of %.1f%%\n", *c.Bound, 100**c.Gap)
	}
	for _, kept := range c.KeptWhy {
		fmt.Fprintf(w, "kept %d unchanged (first on line %d): %s\n", kept.Flows, kept.FirstLine, kept.Reason)
	}
}
