package topology

import "github.com/tinyfib/tinyfib/internal/base/userfile"

// Limits of one source. They are checked before the memory is spent.
const (
	maxNodes  = 150_000
	maxLinks  = 500_000
	maxDepth  = 64        // of nesting, in any format
	maxValues = 6_000_000 // in a document that is parsed into a tree
)

func checkCounts(file *userfile.File, nodes, links int) error {
	if nodes > maxNodes || links > maxLinks {
		return file.Errorf(0, "the network is over the limit of %d nodes and %d links", maxNodes, maxLinks)
	}
	return nil
}

func checkDepth(file *userfile.File, line, depth int) error {
	if depth > maxDepth {
		return file.Errorf(line, "the file is nested more than %d deep, which is the limit", maxDepth)
	}
	return nil
}

// maxElements is lower than maxValues because an element has attributes and text as well.
const maxElements = maxValues / 2

func checkElements(file *userfile.File, count int) error {
	if count > maxElements {
		return file.Errorf(0, "the file has more than %d elements, which is the limit", maxElements)
	}
	return nil
}
