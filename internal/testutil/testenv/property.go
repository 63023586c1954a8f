// Package seeded runs property tests on the same cases every time, so that none passes or fails by
// chance. To try others, set RAPID_SEED to another seed, or to 0 for a random one, and RAPID_CHECKS to
// the number of cases.
package seeded

import (
	"flag"
	"os"
	"strconv"
	"testing"

	"pgregory.net/rapid"
)

// The library takes its settings from flags alone. The command line is read later, and so still wins.
func init() {
	if _, chosen := os.LookupEnv("RAPID_SEED"); !chosen {
		set("rapid.seed", "1")
	}
}

func set(name, value string) {
	if err := flag.Set(name, value); err != nil {
		panic(err)
	}
}

// Check tries a property on a hundred cases.
func Check(t *testing.T, property func(*rapid.T)) {
	t.Helper()
	rapid.Check(t, property)
}

// CheckFew is [Check] for a property whose cases are slow. It must not run beside another check.
func CheckFew(t *testing.T, cases int, property func(*rapid.T)) {
	t.Helper()
	const name, usual = "rapid.checks", "100"
	if flag.Lookup(name).Value.String() == usual {
		set(name, strconv.Itoa(cases))
		defer set(name, usual)
	}
	rapid.Check(t, property)
}
