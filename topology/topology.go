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

// Load returns the fabric that source stands for, with warnings about what was assumed or left
// out. The source is a generator, such as "fattree:k=4", or the path of a file, whose format is
// told from its content. The fabric is valid and has its default hosts, endpoints and ports.
func Load(source string) (*fabric.Fabric, []string, error) {
	file, err := userfile.Read(source)
	if errors.Is(err, fs.ErrNotExist) && isGenerator(source) {
		f, err := generate(source)
		return f, nil, err
	}
	if err != nil {
		return nil, nil, err
	}
	return parseFile(file)
}

// Parse is [Load] for the content of a file. The name appears in errors and warnings.
func Parse(name string, data []byte) (*fabric.Fabric, []string, error) {
	file, err := userfile.Decode(name, data)
	if err != nil {
		return nil, nil, err
	}
	return parseFile(file)
}

func parseFile(file *userfile.File) (*fabric.Fabric, []string, error) {
	d, err := readDraft(file)
	if err != nil {
		return nil, nil, err
	}
	f, err := d.finish()
	if err != nil {
		return nil, nil, err
	}
	d.warnIfSplit()
	return f, file.Warnings, nil
}
