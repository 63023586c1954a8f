package testenv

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
		setFlag("rapid.seed", "1")
	}
}

func setFlag(name, value string) {
	if err := flag.Set(name, value); err != nil {
		panic(err)
	}
}

// Property tries a property on a hundred cases. They are the same every time, so that no test passes or fails by
// chance. To try others, set RAPID_SEED to another seed, or to 0 for a random one, and RAPID_CHECKS to the
// number of cases.
func Property(t *testing.T, property func(*rapid.T)) {
	t.Helper()
	rapid.Check(t, property)
}

// PropertyFew is [Property] for a property whose cases are slow. It must not run beside another check.
func PropertyFew(t *testing.T, cases int, property func(*rapid.T)) {
	t.Helper()
	const name, usual = "rapid.checks", "100"
	if flag.Lookup(name).Value.String() == usual {
		setFlag(name, strconv.Itoa(cases))
		defer setFlag(name, usual)
	}
	rapid.Check(t, property)
}
