package rpc

import (
	"strings"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/internal/model/inspect"
)

// EncodeEntry returns an entry of a dump in its wire form.
func EncodeEntry(e inspect.Entry) *api.DumpEntry {
	// Another owner's flow may have any bytes in it, and a message only text.
	entry := &api.DumpEntry{
		Part: string(e.Part), State: string(e.State), Found: strings.ToValidUTF8(e.Found, "?"), Planned: e.Planned,
		Packets: e.Packets, Note: strings.ToValidUTF8(e.Note, "?"), Counter: e.Counter,
	}
	if !e.Repaired.IsZero() {
		entry.RepairedUnixNanos = e.Repaired.UnixNano()
	}
	return entry
}
