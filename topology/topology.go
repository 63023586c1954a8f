// Package topology makes a [fabric.Fabric] from what a user brings: a generator such as
// "fattree:k=4", a fabric file, or a network in another tool's format. It also writes fabric files.
//
// Every source ends in a draft, which fills in what the source left unsaid and validates the
// result. The formats of other tools go through a sketch first, which repairs what tinyfib's model
// does not allow, and warns about each repair. See docs/sources.md and docs/fabric-file.md.
package topology

import (
	"errors"
	"io/fs"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/base/userfile"
)

// Source is a fabric as it was read.
type Source struct {
	Fabric *fabric.Fabric
	// Warnings say what was assumed or left out.
	Warnings []string
	// Omitted is what a file leaves unsaid. The fabric has defaults in its place, which [Format] spells out.
	Omitted []Omission
}

// Load returns the fabric that source stands for, with warnings about what was assumed or left
// out. The source is a generator, such as "fattree:k=4", or the path of a file, whose format is
// told from its content. The fabric is valid and has its default hosts, endpoints and ports.
func Load(source string) (*fabric.Fabric, []string, error) {
	s, err := LoadSource(source)
	return s.Fabric, s.Warnings, err
}

// LoadSource is [Load] for a caller that needs to know what is omitted.
func LoadSource(source string) (Source, error) {
	file, err := userfile.Read(source)
	if errors.Is(err, fs.ErrNotExist) && isGenerator(source) {
		f, err := generate(source)
		return Source{Fabric: f}, err
	}
	if err != nil {
		return Source{}, err
	}
	return parseFile(file)
}

// Parse is [Load] for the content of a file. The name appears in errors and warnings.
func Parse(name string, data []byte) (*fabric.Fabric, []string, error) {
	s, err := ParseSource(name, data)
	return s.Fabric, s.Warnings, err
}

// ParseSource is [LoadSource] for the content of a file.
func ParseSource(name string, data []byte) (Source, error) {
	file, err := userfile.Decode(name, data)
	if err != nil {
		return Source{}, err
	}
	return parseFile(file)
}

func parseFile(file *userfile.File) (Source, error) {
	d, err := readDraft(file)
	if err != nil {
		return Source{}, err
	}
	f, err := d.finish()
	if err != nil {
		return Source{}, err
	}
	d.warnIfSplit()
	return Source{Fabric: f, Warnings: file.Warnings, Omitted: d.omitted}, nil
}
