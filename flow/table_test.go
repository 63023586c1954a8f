package flow

import (
	"slices"
	"strings"
	"testing"
)

func TestDeclarationsAreSound(t *testing.T) {
	keptByOVS := []Table{1, 112, 254, 255}
	names := map[string]bool{}
	for i, spec := range Tables() {
		if int(positions[spec.Table]) != i+1 || names[spec.Name] || slices.Contains(keptByOVS, spec.Table) {
			t.Errorf("table %d, %s, has a number or a name that is taken", spec.Table, spec.Name)
		}
		names[spec.Name] = true
		if miss, has := spec.Table.MissRule(); has && miss.Validate() != nil {
			t.Errorf("the miss rule of %s is invalid: %v", spec.Name, miss.Validate())
		}
		if spec.MaskedKey && !slices.Equal(spec.Key, []Field{EthDst}) {
			t.Errorf("%s has a masked key that is not the destination MAC", spec.Name)
		}
	}
}

func TestReleasedTablesKeepTheirNumbers(t *testing.T) {
	for i, name := range strings.Fields("admit resolve answer route hash spread deliver flood flow group policy") {
		if got := Table(101 + i).String(); got != name {
			t.Errorf("table %d is %s, want %s", 101+i, got, name)
		}
	}
}

func TestFramesGoOnInTheDeclaredOrder(t *testing.T) {
	for i, from := range Tables() {
		for j, to := range Tables() {
			rule := Rule{Table: from.Table, Actions: []Action{Goto(to.Table)}}
			valid := rule.Validate() == nil
			if valid != (i < j) {
				t.Errorf("from %s to %s: valid is %t", from.Name, to.Name, valid)
			}
			resubmits := strings.Contains(rule.String(), "resubmit")
			if valid && resubmits != (to.Table < from.Table) {
				t.Errorf("OpenFlow's goto_table leads only to higher numbers, and got %s", rule)
			}
		}
	}
}
