package main

import (
	"encoding/json"
	"fmt"
	"os"
	"strconv"
	"text/tabwriter"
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
