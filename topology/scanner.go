package topology

import (
	"strings"

	"github.com/tinyfib/tinyfib/internal/base/userfile"
)

// scanner is a place in a file, for the formats that are read word by word.
type scanner struct {
	file *userfile.File
	rest string
	line int
}

func newScanner(file *userfile.File) scanner { return scanner{file: file, rest: file.Text, line: 1} }

// take consumes n bytes and returns them.
func (s *scanner) take(n int) string {
	taken := s.rest[:n]
	s.rest = s.rest[n:]
	s.line += strings.Count(taken, "\n")
	return taken
}

// skip passes over space and comments.
func (s *scanner) skip() { s.take(len(s.rest) - len(skipComments(s.rest))) }

func (s *scanner) atEnd() bool {
	s.skip()
	return s.rest == ""
}

// sees reports whether the text goes on with the mark.
func (s *scanner) sees(mark string) bool {
	s.skip()
	return strings.HasPrefix(s.rest, mark)
}

// accept consumes the mark if it is next.
func (s *scanner) accept(mark string) bool {
	if !s.sees(mark) {
		return false
	}
	s.take(len(mark))
	return true
}

// word consumes text up to a space or one of the stops.
func (s *scanner) word(stops string) string {
	s.skip()
	end := strings.IndexAny(s.rest, " \t\n\f"+stops)
	if end < 0 {
		end = len(s.rest)
	}
	return s.take(end)
}

// expected returns an error about what comes next.
func (s *scanner) expected(what string) error {
	if s.atEnd() {
		last := 1 + strings.Count(strings.TrimRight(s.file.Text, " \t\n"), "\n")
		return s.file.Errorf(last, "the file ends where %s should follow: check that it is complete", what)
	}
	found, _, _ := strings.Cut(s.rest[:min(len(s.rest), 120)], "\n")
	return s.file.Errorf(s.line, "expected %s, found %.30q", what, found)
}
