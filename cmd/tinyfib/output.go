package main

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"text/tabwriter"

	"github.com/spf13/pflag"
)

func printJSON[T any](value T) error {
	encoder := json.NewEncoder(os.Stdout)
	encoder.SetIndent("", "  ")
	encoder.SetEscapeHTML(false)
	return encoder.Encode(value)
}

func warn(warning string) { fmt.Fprintln(os.Stderr, "warning:", warning) }

func warnAll(warnings []string) {
	for _, warning := range warnings {
		warn(warning)
	}
}

func newTable() *tabwriter.Writer { return tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0) }

// limitText is a table size for people to read.
func limitText(size int) string {
	if size == 0 {
		return "-"
	}
	return strconv.Itoa(size)
}

// checkOutputs keeps a slip of the hand from having the files that some flags name replace an input, or each other.
func checkOutputs(set *pflag.FlagSet, inputs []string, flags ...string) error {
	taken := slices.Clone(inputs)
	for _, flag := range flags {
		path := set.Lookup(flag).Value.String()
		info, missing := os.Stat(path)
		if path == "" || missing == nil && !info.Mode().IsRegular() {
			continue
		}
		if strings.HasPrefix(path, "-") {
			return badInput(fmt.Errorf("--%s takes a file, not %q: for standard output, name /dev/stdout", flag, path))
		}
		for _, other := range taken {
			if known, err := os.Stat(other); filepath.Clean(other) == filepath.Clean(path) || missing == nil && err == nil && os.SameFile(info, known) {
				return badInput(fmt.Errorf("--%s would overwrite %s, which this command also reads or writes: name another file", flag, other))
			}
		}
		taken = append(taken, path)
	}
	return nil
}
