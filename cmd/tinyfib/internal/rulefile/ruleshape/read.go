// Package ruleshape reads a file of rules for their shapes: which fields each one matches. It tells
// dumps of flows, ClassBench rule sets and ClassBench traces apart by their content.
package ruleshape

import (
	"errors"
	"fmt"

	"github.com/tinyfib/tinyfib/cmd/tinyfib/internal/rulefile/flowdump"
	"github.com/tinyfib/tinyfib/cmd/tinyfib/internal/rulefile/matchfield"
	"github.com/tinyfib/tinyfib/internal/base/lazy"
	"github.com/tinyfib/tinyfib/internal/base/userfile"
	"github.com/tinyfib/tinyfib/subtable"
)

// maxShapes is the most shapes that a file may have. Real ones have a few hundred at most.
const maxShapes = 10_000

// Format is a kind of file.
type Format string

// The formats.
const (
	Flows      Format = "flows"
	ClassBench Format = "classbench"
	Trace      Format = "trace"
)

// Rules is the content of a file.
type Rules struct {
	Format Format
	// Shapes has one for each rule, in the file's order, and Entries counts them.
	Shapes  []subtable.Set
	Entries map[subtable.Set]int
	// Names and Widths are indexed by field. They go beyond [matchfield.All] if the file has other fields.
	Names  []string
	Widths []int
	// Ranges counts the rules that have a range of ports.
	Ranges int
}

// headSize is how much of a file tells its format. It is more than a line, so that a title or a damaged
// first line gets an error from the right reader.
const headSize = 4096

var (
	ruleLine  = lazy.Regexp(`(?m)^[ \t]*@[ \t]*[[:xdigit:]]*[.:]`)
	traceLine = lazy.Regexp(`(?m)^[ \t]*(?:[[:xdigit:].:]+[ \t]+){2}\d+[ \t]+\d+(?:[ \t]+\d+)+[ \t]*$`)
	remarks   = lazy.Regexp(`^(?:\s+|#.*)*`)
)

// Read returns the shape of every rule in a file.
func Read(f *userfile.File) (*Rules, error) {
	r := &Rules{Entries: map[subtable.Set]int{}}
	for _, info := range matchfield.All {
		r.Names = append(r.Names, info.Name)
		r.Widths = append(r.Widths, info.Width)
	}
	var err error
	head := f.Text[len(remarks().FindString(f.Text)):]
	head = head[:min(len(head), headSize)]
	switch {
	case ruleLine().MatchString(head):
		r.Format, err = ClassBench, r.readClassBench(f)
	case traceLine().MatchString(head):
		r.Format, err = Trace, r.readTrace(f)
	default:
		r.Format, err = Flows, r.readFlows(f)
	}
	if errors.Is(err, flowdump.ErrNotDump) {
		err = fmt.Errorf("%w\nGive the output of `ovs-ofctl dump-flows` or `ovs-appctl bridge/dump-flows`, or a ClassBench file", err)
	}
	if err != nil {
		return nil, err
	}
	return r, nil
}

func (r *Rules) add(shape subtable.Set, ranged bool) {
	r.Shapes = append(r.Shapes, shape)
	r.Entries[shape]++
	if ranged {
		r.Ranges++
	}
}

// Fields returns the fields that any rule matches.
func (r *Rules) Fields() (fields subtable.Set) {
	for shape := range r.Entries {
		fields = fields.Union(shape)
	}
	return fields
}

// BitsBefore is the storage of one table with all the fields in use.
func (r *Rules) BitsBefore() int { return len(r.Shapes) * r.Fields().Width(r.Widths) }

// BitsFloor is the storage if each rule has the width of its own fields.
func (r *Rules) BitsFloor() (bits int) {
	for shape, count := range r.Entries {
		bits += count * shape.Width(r.Widths)
	}
	return bits
}
