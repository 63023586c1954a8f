package bench

import (
	"testing"
	"time"

	"github.com/tinyfib/tinyfib/cmd/tinyfib/internal/rulefile/ruleshape"
	"github.com/tinyfib/tinyfib/internal/base/milp"
	"github.com/tinyfib/tinyfib/internal/base/userfile"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

func TestSplittingOfRealRulesIsNearTheOptimum(t *testing.T) {
	testenv.Need(t, milp.Installed())
	for _, name := range []string{"ovsflows/neutron-br-int-of13.txt", "classbench/fw1_1k"} {
		file, err := userfile.Read(testenv.Data(t, name))
		testenv.Check(t, err)
		rules, err := ruleshape.Read(file)
		testenv.Check(t, err)
		rows, err := Split(t.Context(), name, rules, 6, SplitOptions{Updates: 2000, Threshold: 200, TimeLimit: time.Minute})
		if err != nil || len(rows) != 2 || rows[0].Rules != len(rules.Shapes) || rows[1].Rules != firstEntries {
			t.Fatalf("got %+v, %v", rows, err)
		}
		for _, row := range rows {
			if gap := row.Limit - row.Ours.Saving; !row.Exact || gap < 0 || gap > 0.005 || row.Paper.Saving > row.Limit {
				t.Errorf("%+v", row)
			}
		}
	}
}
