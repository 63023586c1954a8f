package flow_test

import (
	"bytes"
	"testing"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/testutil/testframes"
)

func FuzzInterpreter(f *testing.F) {
	c := testframes.New(f, "h1")
	rules := flow.NewInterpreter(c.Rules)
	for _, frame := range c.Frames(2, 200) {
		f.Add(uint16(frame.Port), frame.Bytes)
	}
	f.Fuzz(func(t *testing.T, port uint16, frame []byte) {
		before := bytes.Clone(frame)
		result := rules.Run(fabric.Port(port), frame)
		if !bytes.Equal(frame, before) || (len(result.Sent) == 0) == (result.Dropped == flow.NotDropped) {
			t.Fatalf("%x: %+v", before, result)
		}
		for _, sent := range result.Sent {
			if len(sent.Frame) != len(frame) {
				t.Fatalf("%x became %x", frame, sent.Frame)
			}
		}
	})
}
