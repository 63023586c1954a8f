// Package userfile reads text files as people save them, and writes files so that a failure or an
// interrupt leaves what was there before.
//
// It is the one place that deals with
// byte-order marks, encodings, line ends and the dialects of CSV, so that a parser sees only UTF-8
// with "\n", and reports faults in one form: "file:line: cause".
package userfile

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"iter"
	"os"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/htmlindex"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"

	"github.com/tinyfib/tinyfib/internal/base/lazy"
)

// maxSize is the size of the largest file that is read, in bytes.
const maxSize = 64 << 20

// File is a decoded file, with the warnings that its readers have raised so far.
type File struct {
	Name     string
	Text     string
	Warnings []string
}

// Errorf returns an error at a line of the file; line 0 stands for the file as a whole.
func (f *File) Errorf(line int, format string, args ...any) error {
	return fmt.Errorf("%s: %w", f.place(line), fmt.Errorf(format, args...))
}

// Warnf adds a warning about a line of the file; line 0 stands for the file as a whole.
func (f *File) Warnf(line int, format string, args ...any) {
	f.Warnings = append(f.Warnings, f.place(line)+": "+fmt.Sprintf(format, args...))
}

func (f *File) place(line int) string {
	if line <= 0 {
		return f.Name
	}
	return fmt.Sprintf("%s:%d", f.Name, line)
}

// Lines yields each line with its number, from 1. A line keeps its "\n", so none is empty.
func (f *File) Lines() iter.Seq2[int, string] {
	return func(yield func(int, string) bool) {
		number := 0
		for line := range strings.Lines(f.Text) {
			number++
			if !yield(number, line) {
				return
			}
		}
	}
}

// Read reads and decodes the file at path, which may be a pipe.
func Read(path string) (*File, error) {
	data, err := readBounded(path)
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		err = pathErr.Err
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return Decode(path, data)
}

func readBounded(path string) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	return io.ReadAll(io.LimitReader(file, maxSize+1))
}

// Decode turns the bytes of a file into text. It follows a byte-order mark or an XML declaration.
// Other text that is not UTF-8 is read as Windows-1252, with a warning.
func Decode(name string, data []byte) (*File, error) {
	f := &File{Name: name}
	if len(data) > maxSize {
		return nil, f.Errorf(0, "the file is larger than the limit of %d MiB", maxSize>>20)
	}
	charset, err := f.encodingOf(data)
	if err != nil {
		return nil, err
	}
	if charset != nil {
		data, err = charset.NewDecoder().Bytes(data)
		if err != nil {
			return nil, f.Errorf(0, "%w: save the file as UTF-8", err)
		}
	}
	// Files joined with cat have marks in the middle, and DOS tools end a file with Ctrl-Z.
	f.Text = strings.TrimRight(tidy.Replace(string(data)), "\x1a")
	if at := strings.IndexFunc(f.Text, isBinary); at >= 0 {
		line := 1 + strings.Count(f.Text[:at], "\n")
		if strings.HasPrefix(f.Text[at:], "\x1b[") {
			return nil, f.Errorf(line, "the text has a terminal's colour codes: save it without them, as with --color=never")
		}
		return nil, f.Errorf(line, "byte %#02x is not text: unpack the file if it is compressed, or export it as text", f.Text[at])
	}
	return f, nil
}

var (
	tidy        = strings.NewReplacer("\ufeff", "", "\r\r\n", "\n", "\r\n", "\n", "\r", "\n", "\u00a0", " ")
	xmlEncoding = lazy.Regexp(`^\s*<\?xml[^>]*\sencoding\s*=\s*["']([^"']*)["']`)
)

func isBinary(r rune) bool { return r < ' ' && r != '\t' && r != '\n' && r != '\f' }

// encodingOf returns nil for UTF-8.
func (f *File) encodingOf(data []byte) (encoding.Encoding, error) {
	starts := func(mark string) bool { return bytes.HasPrefix(data, []byte(mark)) }
	// Without a mark, UTF-16 shows in the zero halves of its first two characters.
	zeroes := func(at int) bool { return len(data) >= 4 && data[at] == 0 && data[at+2] == 0 && data[1-at] != 0 }
	switch {
	case starts("\xff\xfe\x00\x00"):
		return utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM), nil
	case starts("\x00\x00\xfe\xff"):
		return utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM), nil
	case starts("\xff\xfe"), zeroes(1):
		return unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM), nil
	case starts("\xfe\xff"), zeroes(0):
		return unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM), nil
	case utf8.Valid(data):
		// This outranks a declaration, which an editor leaves as it is when it saves as UTF-8.
		return nil, nil
	}
	if match := xmlEncoding().FindSubmatch(data); match != nil && !bytes.HasPrefix(bytes.ToLower(match[1]), []byte("utf")) {
		declared, err := htmlindex.Get(string(match[1]))
		if err != nil {
			return nil, f.Errorf(1, "encoding %.40q is not known: save the file as UTF-8", match[1])
		}
		return declared, nil
	}
	line := 1
	for text := range bytes.Lines(data) {
		if !utf8.Valid(text) {
			break
		}
		line++
	}
	f.Warnf(line, "the text is not UTF-8, so it is read as Windows-1252; save it as UTF-8 if names come out wrong")
	return charmap.Windows1252, nil
}
