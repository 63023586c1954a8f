package doctor

import "testing"

func TestFirmwareThatRunsLLDPIsKnownByItsFlags(t *testing.T) {
	for _, c := range []struct {
		flags map[string]bool
		want  string
	}{
		{map[string]bool{"disable-fw-lldp": false}, "run `ethtool --set-priv-flags p1 disable-fw-lldp on`"},
		{map[string]bool{"fw-lldp-agent": true}, "run `ethtool --set-priv-flags p1 fw-lldp-agent off`"},
		{map[string]bool{"disable-fw-lldp": true}, ""},
		{map[string]bool{"fw-lldp-agent": false}, ""},
		{nil, ""},
	} {
		remedy, runs := firmwareRemedy("p1", c.flags)
		if runs != (c.want != "") || runs && remedy != c.want {
			t.Errorf("with %v: %q, %t; want %q", c.flags, remedy, runs, c.want)
		}
	}
}
