package topology

import (
	"strings"

	"github.com/tinyfib/tinyfib/internal/textfile"
)

// readDraft picks the reader by the file's content.
func readDraft(file *textfile.File) (*draft, error) {
	if strings.HasPrefix(strings.TrimSpace(file.Text), "<") {
		root, err := parseXML(file)
		if err != nil {
			return nil, err
		}
		s, err := readGraphML(file, root)
		if err != nil {
			return nil, err
		}
		return s.draft()
	}
	doc, err := parseYAML(file)
	if err != nil {
		return nil, err
	}
	return readFabricFile(doc)
}
