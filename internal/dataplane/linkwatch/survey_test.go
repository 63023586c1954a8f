package linkwatch

import (
	"fmt"
	"strings"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"github.com/tinyfib/tinyfib/api"
)

func TestASurveyTellsItsSendersApart(t *testing.T) {
	s, port := newSurvey(1, 1), SurveyPort{Name: "eth0", MAC: 0x02_00_00_00_00_01}
	own := hello("h1", s.description, port)
	if failure := gopacket.NewPacket(own, layers.LayerTypeEthernet, gopacket.Default).ErrorLayer(); failure != nil {
		t.Error(failure.Error())
	}
	if _, taken := parse(twinOf(own)); taken {
		t.Error("a watcher takes the twin of a hello for a probe")
	}
	tor := foreign(t, "tor\x1b[2J\n", layers.LLDPPortIDSubtypeIfaceName, "Gi0/1", "")
	for name, c := range map[string]struct {
		frame []byte
		want  string
	}{
		"a hello":             {own, "KIND_AGENT h1 eth0"},
		"its twin":            {readdressed(own, Destination, TwinEtherType), "KIND_AGENT h1 eth0"},
		"a forwarded one":     {readdressed(own, forwardedDestination, TwinEtherType), "KIND_FORWARDED h1 eth0"},
		"another survey's":    {hello("h1", newSurvey(2, 1).description, port), ""},
		"a probe":             {probe{node: "s1", iface: "p1", agent: true}.frame(), "KIND_AGENT s1 p1"},
		"a switch":            {tor, "KIND_FOREIGN tor?[2J? Gi0/1"},
		"a switch's twin":     {readdressed(tor, Destination, TwinEtherType), ""},
		"a switch, forwarded": {readdressed(tor, forwardedDestination, EtherType), ""},
	} {
		got := ""
		if sender, _ := s.read(c.frame); sender != nil {
			got = fmt.Sprint(sender.GetKind(), " ", sender.GetNode(), " ", sender.GetInterface())
		}
		if got != c.want {
			t.Errorf("%s is %q, want %q", name, got, c.want)
		}
	}
}

func TestAFloodOfNamesCrowdsNoAgentOut(t *testing.T) {
	s := newSurvey(1, 1)
	for i := range 10 * MostSenders {
		s.receive(0, foreign(t, fmt.Sprint("tor", i), layers.LLDPPortIDSubtypeIfaceName, "Gi0/1", ""))
	}
	s.receive(0, hello("h1", s.description, SurveyPort{Name: "eth0"}))
	if senders := s.senders[0]; len(senders) != MostSenders+1 || senders[MostSenders].GetKind() != api.Sender_KIND_AGENT {
		t.Errorf("the survey keeps %v", senders)
	}
}

func FuzzSurveyRead(f *testing.F) {
	s := newSurvey(1, 1)
	f.Add(hello("h1", s.description, SurveyPort{Name: "eth0"}))
	f.Add(fullProbe().frame())
	f.Add(foreign(f, strings.Repeat("\xff\n", 200), layers.LLDPPortIDSubtypeIfaceName, "Gi0/1", "uplink"))
	f.Fuzz(func(t *testing.T, frame []byte) {
		sender, _ := s.read(frame)
		for _, text := range []string{sender.GetNode(), sender.GetInterface()} {
			if len(text) > maxName || strings.ContainsFunc(text, func(r rune) bool { return r < ' ' || r > '~' }) {
				t.Errorf("a sender has the name %q", text)
			}
		}
	})
}
