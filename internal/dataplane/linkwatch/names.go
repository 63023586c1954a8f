package linkwatch

import (
	"strings"
	"unicode"
)

// likeness is how the sender of a probe compares with the neighbour that the fabric names.
type likeness uint8

const (
	unknown likeness = iota
	same
	different
)

// maxName is the length of the longest name of a node.
const maxName = 128

// compare is exact for agents. Other equipment may add a domain to its name, spell a port in a way that Linux
// could not, give it as a description, or give only addresses, which say nothing either way.
func (p probe) compare(node, iface string) likeness {
	if p.agent {
		if p.node == node && p.iface == iface {
			return same
		}
		return different
	}
	heard, wanted := strings.ToLower(p.node)+".", strings.ToLower(node)+"."
	switch {
	case p.node != "" && !strings.HasPrefix(heard, wanted) && !strings.HasPrefix(wanted, heard):
		return different
	case p.iface != "" && plain(p.iface) != plain(iface) && plain(p.description) != plain(iface):
		return different
	case p.node == "" && p.iface == "":
		return unknown
	}
	return same
}

// plain makes Ethernet1/2 and ethernet1_2 alike.
func plain(name string) string {
	words := strings.FieldsFunc(strings.ToLower(name), func(r rune) bool { return !unicode.IsLetter(r) && !unicode.IsDigit(r) })
	return strings.Join(words, "-")
}

// printable makes a name from the wire fit for a terminal and for the API.
func printable(name string) string {
	return strings.Map(func(r rune) rune {
		if r < ' ' || r > '~' {
			return '?'
		}
		return r
	}, name[:min(len(name), maxName)])
}
