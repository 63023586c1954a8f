package flowdump

import (
	"fmt"
	"math/big"
	"strconv"
	"strings"

	"github.com/tinyfib/tinyfib/internal/base/lazy"
	"github.com/tinyfib/tinyfib/internal/base/userfile"
)

var (
	// spelling finds what `ovs-ofctl add-flows` takes, and a dump never has: the command `add`, the
	// singular `action=`, and the bits of a subfield.
	spelling = lazy.Regexp(`(?i)^(?:flow\s+)?add\s+|\baction=|\[[0-9.]*\]=[^,\s]*`)
	// otherReply is the header of a dump of groups, meters or ports, or the start of a group.
	otherReply = lazy.Regexp(`(?i)^(?:(?:OFPS?T|NXS?T)_\w+|group_id=)`)
)

// Matches calls found with the match of every flow in a file, hidden flows too. It is for readers that
// write nothing back, so it also takes a list in which no flow has actions, as ClassBench-ng writes,
// if isField knows a name on its first line. It skips lines that cannot be flows, with a warning.
func Matches(f *userfile.File, isField func(name string) bool, found func(line int, match Match) error) error {
	suffix := ""
	if err := checkDump(f); err != nil {
		switch first := firstLine(f.Text); {
		case !isMatch(first, isField):
			return err
		case !mentions(f.Text, "action="):
			suffix = " " + actionsKeyword
		}
	}
	var flows, skipped, firstSkipped int
	for number, line := range f.Lines() {
		line = strings.TrimSpace(line)
		switch {
		case isRemark(line) || replyHeader().MatchString(line):
			continue
		case otherReply().MatchString(line):
			return f.Errorf(number, "%w: %.60q comes from another command", ErrNotDump, line)
		case !strings.Contains(line, "=") && (suffix == "" || !isMatch(line, isField)):
			skipped++
			if skipped == 1 {
				firstSkipped = number
			}
			continue
		}
		flow, err := parseFlow(respell(line) + suffix)
		if err == nil {
			err = found(number, flow.Match)
		}
		if err != nil {
			return f.Errorf(number, "%w", err)
		}
		flows++
	}
	if skipped > 0 && flows == 0 {
		return f.Errorf(firstSkipped, "%w: this line is not a flow, and no other is", ErrNotDump)
	} else if skipped > 0 {
		f.Warnf(firstSkipped, "this line is not a flow, so it is skipped; such lines: %d, flows: %d", skipped, flows)
	}
	return nil
}

func firstLine(text string) string {
	for line := range strings.Lines(text) {
		line = strings.TrimSpace(line)
		if !isRemark(line) {
			return line
		}
	}
	return ""
}

// isMatch is true of a line of name=value pairs and protocols that has a known field or a
// priority. A line with statistics is not one: it is part of a dump, and has lost its actions.
func isMatch(line string, isField func(name string) bool) bool {
	flow, err := parseFlow(respell(line) + " " + actionsKeyword)
	if mentions(line, "action=") {
		flow, err = parseFlow(respell(line))
	}
	known := flow.Priority != defaultPriority
	for _, field := range flow.Match {
		_, _, isProtocol := field.Protocol()
		if field.Value == "" && !isProtocol {
			return false
		}
		known = known || isProtocol || isField(field.Name)
	}
	return err == nil && known && !mentions(line, "n_packets=")
}

func respell(line string) string {
	// Nearly every line is from a dump, and the expression is slow.
	if strings.Contains(line, actionsKeyword) && !strings.Contains(line, "]=") && !strings.Contains(line, "add ") {
		return line
	}
	return spelling().ReplaceAllStringFunc(line, func(found string) string {
		switch {
		case found[0] == '[':
			return masked(found)
		case strings.HasSuffix(found, "="):
			return actionsKeyword
		}
		return ""
	})
}

// masked turns [FIRST..LAST]=VALUE into =VALUE/MASK. Bits that make no sense stand for the whole field.
func masked(subfield string) string {
	const widest = 1024
	bits, text, _ := strings.Cut(subfield[1:], "]=")
	from, to, isRange := strings.Cut(bits, "..")
	if !isRange {
		to = from
	}
	first, badFirst := strconv.ParseUint(from, 10, 16)
	last, badLast := strconv.ParseUint(to, 10, 16)
	value, isNumber := new(big.Int).SetString(text, 0)
	isBitRange := badFirst == nil && badLast == nil && first <= last && last < widest
	if !isBitRange || !isNumber {
		return "=" + text
	}
	bit := func(at uint64) *big.Int { return new(big.Int).Lsh(big.NewInt(1), uint(at)) }
	return fmt.Sprintf("=%#x/%#x", value.Lsh(value, uint(first)), new(big.Int).Sub(bit(last+1), bit(first)))
}
