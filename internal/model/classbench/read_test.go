package classbench

import (
	"net/netip"
	"strings"
	"testing"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/base/userfile"
)

func fileOf(text string) *userfile.File { return &userfile.File{Name: "set", Text: text} }

func TestRulesAreReadInEverySpelling(t *testing.T) {
	prefix := netip.MustParsePrefix
	for line, want := range map[string]Rule{
		"@10.0.0.1/8\t1.2.3.4/32\t0 : 65535\t80 : 88\t0x06/0xFF\t0x0200/0x1200\t": {3, prefix("10.0.0.0/8"), prefix("1.2.3.4/32"), fabric.PortRange{First: 0, Last: 65535}, fabric.PortRange{First: 80, Last: 88}, 6, 255, 0x200, 0x1200},
		"@ 2001:DB8::/32 ::/0 1:2 3 :010 0X11/0X00":                               {3, prefix("2001:db8::/32"), prefix("::/0"), fabric.PortRange{First: 1, Last: 2}, fabric.PortRange{First: 3, Last: 10}, 0, 0, 0, 0},
	} {
		if got, err := ReadRules(fileOf("# note\n\n" + line)); err != nil || len(got) != 1 || got[0] != want {
			t.Errorf("%s: got %v, %v", line, got, err)
		}
	}
}

func TestHeadersAreReadInEverySpelling(t *testing.T) {
	address := netip.MustParseAddr
	for line, want := range map[string]Header{
		"167772161\t4294967295\t1\t2\t6\t33559040\t238": {address("10.0.0.1"), address("255.255.255.255"), 1, 2, 6, 0x200},
		"10.0.0.1 0 1 2 17 4000000":                     {address("10.0.0.1"), address("0.0.0.0"), 1, 2, 17, 0},
		"1 4294967296 1 2 58":                           {address("::1"), address("::1:0:0"), 1, 2, 58, 0},
	} {
		if got, err := ReadTrace(fileOf(line)); err != nil || len(got) != 1 || got[0] != want {
			t.Errorf("%s: got %v, %v", line, got, err)
		}
	}
}

func TestFaultsNameTheLineAndTheColumn(t *testing.T) {
	const start = "@1.0.0.0/8 2.0.0.0/8 "
	for line, want := range map[string]string{
		"@1.0.0.0/33 2.0.0.0/8":           `the source is "1.0.0.0/33"`,
		"@1.0.0.0/8 ::/0 0:1 0:1 6/255":   "one family",
		start + "0 : 1":                   "ends before its destination port",
		start + "9 : 1 0 : 1 6/255":       "lower port first",
		start + "0 : 65536 0 : 1 6/255":   "from 0 to 65535",
		start + "0 : 1 0 : 1 6":           "a value and a mask",
		start + "0:1 0:1 6/255 0/0 @more": "follows the flags",
		"1 2 3 4 256":                     `the protocol is "256"`,
		"1 -2 3 4 6":                      `the destination is "-2"`,
		"1 2 3 4 6 0 0 0":                 "seven at most",
	} {
		_, err := ReadRules(fileOf("\n" + line))
		if line[0] != '@' {
			_, err = ReadTrace(fileOf("\n" + line))
		}
		if err == nil || !strings.HasPrefix(err.Error(), "set:2: ") || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", line, err, want)
		}
	}
}
