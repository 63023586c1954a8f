// Package classbench reads the rule sets and packet traces of ClassBench and ClassBench-ng, the usual
// benchmarks of packet classifiers.
package classbench

import (
	"errors"
	"fmt"
	"math"
	"math/big"
	"net/netip"
	"strconv"
	"strings"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/base/userfile"
)

// AllPorts is the range of a filter that tests no port.
var AllPorts = fabric.PortRange{Last: math.MaxUint16}

// Rule is one filter. A prefix of length 0, [AllPorts] and a mask of 0 match anything.
type Rule struct {
	Line                   int
	Src, Dst               netip.Prefix
	SrcPorts, DstPorts     fabric.PortRange
	Protocol, ProtocolMask uint8
	// Flags are TCP's, or ICMP's type and code.
	Flags, FlagsMask uint16
}

// Header is one packet of a trace.
type Header struct {
	Src, Dst         netip.Addr
	SrcPort, DstPort uint16
	Protocol         uint8
	Flags            uint16
}

// ReadRules reads lines of the form `@src dst sport : sport dport : dport proto/mask flags/mask`, in
// IPv4 or IPv6. The flags may be missing.
func ReadRules(f *userfile.File) ([]Rule, error) {
	return readLines(f, "rules", func(number int, line string) (Rule, error) {
		rule, err := parseRule(line)
		rule.Line = number
		return rule, err
	})
}

// ReadTrace reads lines of the form `src dst sport dport proto [flags] [rule]`. An address is a
// decimal number, or in its usual form. A sixth column alone is the rule's number, which is ignored.
func ReadTrace(f *userfile.File) ([]Header, error) {
	return readLines(f, "packet headers", func(_ int, line string) (Header, error) { return parseHeader(line) })
}

func readLines[T Rule | Header](f *userfile.File, what string, parse func(number int, line string) (T, error)) ([]T, error) {
	var items []T
	for number, line := range f.Lines() {
		line = strings.TrimSpace(line)
		if line == "" || line[0] == '#' {
			continue
		}
		item, err := parse(number, line)
		if err != nil {
			return nil, f.Errorf(number, "%w", err)
		}
		items = append(items, item)
	}
	if len(items) == 0 {
		return nil, f.Errorf(0, "the file has no %s", what)
	}
	return items, nil
}

// columns reads the words of a line in turn, and keeps the first fault.
type columns struct {
	words []string
	fault error
}

func (c *columns) next(name string) string {
	if len(c.words) == 0 {
		c.fail(fmt.Errorf("the line ends before its %s: is it cut short?", name))
		return ""
	}
	word := c.words[0]
	c.words = c.words[1:]
	return word
}

func (c *columns) fail(err error) {
	if c.fault == nil {
		c.fault = err
	}
}

func (c *columns) reject(name, word, advice string) {
	c.fail(fmt.Errorf("the %s is %.50q: %s", name, word, advice))
}

// number reads decimal, even after a leading 0, or hexadecimal after 0x.
func (c *columns) number(name, word string, bits int) uint64 {
	digits, hexadecimal := strings.CutPrefix(strings.ToLower(word), "0x")
	base := 10
	if hexadecimal {
		base = 16
	}
	n, err := strconv.ParseUint(digits, base, bits)
	if err != nil {
		c.reject(name, word, fmt.Sprint("give a whole number from 0 to ", uint64(1)<<bits-1))
	}
	return n
}

func (c *columns) prefix(name string) netip.Prefix {
	word := c.next(name)
	prefix, err := netip.ParsePrefix(word)
	if err != nil {
		c.reject(name, word, "give an address and a prefix length, such as 10.0.0.0/8")
	}
	return prefix.Masked()
}

func (c *columns) ports(name string) fabric.PortRange {
	// The colon may stand alone, or touch either number.
	word := c.next(name)
	for len(c.words) > 0 && (strings.HasSuffix(word, ":") || strings.HasPrefix(c.words[0], ":")) {
		word += c.next(name)
	}
	low, high, ok := strings.Cut(word, ":")
	if !ok {
		c.reject(name, word, "give a range, such as 80 : 80")
	}
	ports := fabric.PortRange{First: uint16(c.number(name, low, 16)), Last: uint16(c.number(name, high, 16))}
	if ports.First > ports.Last {
		c.reject(name, word, "put the lower port first")
	}
	return ports
}

func (c *columns) masked(name string, bits int) (value, mask uint64) {
	word := c.next(name)
	valueText, maskText, ok := strings.Cut(word, "/")
	if !ok {
		c.reject(name, word, "give a value and a mask, such as 0x06/0xFF")
	}
	value, mask = c.number(name, valueText, bits), c.number(name+" mask", maskText, bits)
	return value & mask, mask
}

func parseRule(line string) (rule Rule, err error) {
	rest, ok := strings.CutPrefix(line, "@")
	if !ok {
		return Rule{}, fmt.Errorf("%.60q is not a ClassBench rule, which starts with @", line)
	}
	c := columns{words: strings.Fields(rest)}
	rule.Src, rule.Dst = c.prefix("source"), c.prefix("destination")
	rule.SrcPorts, rule.DstPorts = c.ports("source port"), c.ports("destination port")
	protocol, mask := c.masked("protocol", 8)
	rule.Protocol, rule.ProtocolMask = uint8(protocol), uint8(mask)
	if len(c.words) > 0 {
		flags, mask := c.masked("flags column", 16)
		rule.Flags, rule.FlagsMask = uint16(flags), uint16(mask)
	}
	if len(c.words) > 0 {
		c.fail(fmt.Errorf("%.40q follows the flags: remove it, and put each rule on a line of its own", c.words[0]))
	}
	if rule.Src.Addr().Is4() != rule.Dst.Addr().Is4() {
		c.fail(errMixed)
	}
	return rule, c.fault
}

var errMixed = errors.New("one address is IPv4 and the other IPv6: give both in one family")

// addresses reads a packet's two. Numbers are IPv4 only if both fit, since ::1 is a small number too.
func (c *columns) addresses() (src, dst netip.Addr) {
	var pair [2]netip.Addr
	var numbers [2]*big.Int
	size := 4
	for i, name := range [...]string{"source", "destination"} {
		word := c.next(name)
		if n, ok := new(big.Int).SetString(word[:min(len(word), 50)], 10); ok && n.Sign() >= 0 && n.BitLen() <= 128 {
			numbers[i] = n
		} else if addr, err := netip.ParseAddr(word); err == nil {
			pair[i] = addr
		} else {
			c.reject(name, word, "give an address, or its number")
		}
		if pair[i].Is6() || numbers[i] != nil && numbers[i].Cmp(big.NewInt(math.MaxUint32)) > 0 {
			size = 16
		}
	}
	for i, n := range numbers {
		if n != nil {
			pair[i], _ = netip.AddrFromSlice(n.FillBytes(make([]byte, size)))
		}
	}
	if pair[0].Is4() != pair[1].Is4() {
		c.fail(errMixed)
	}
	return pair[0], pair[1]
}

func parseHeader(line string) (Header, error) {
	c := columns{words: strings.Fields(line)}
	column := func(name string, bits int) uint64 { return c.number(name, c.next(name), bits) }
	var h Header
	h.Src, h.Dst = c.addresses()
	h.SrcPort, h.DstPort = uint16(column("source port", 16)), uint16(column("destination port", 16))
	h.Protocol = uint8(column("protocol", 8))
	if len(c.words) > 1 {
		// The generator copies a rule's flags and their mask as one number, with the flags on top.
		h.Flags = uint16(column("flags column", 32) >> 16)
	}
	if len(c.words) > 0 {
		column("rule's number", 32)
	}
	if len(c.words) > 0 {
		c.reject("eighth column", c.words[0], "a header has seven at most")
	}
	return h, c.fault
}
