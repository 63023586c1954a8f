package ofp

import (
	"bytes"
	"encoding/hex"
	"errors"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/tinyfib/tinyfib/flow"
	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

// The octets follow from the structures in the specification of OpenFlow 1.3.
func TestEncodings(t *testing.T) {
	for want, got := range map[string][]byte{
		"0001000400000000":                 Match(),
		"0001000c800000040000000700000000": Match(InPort.With(7)...),
		"8000070c020000000000ff0000000000": EthDst.With(2<<40, 0xff<<40),
		"00000010fffffffdffff000000000000": Output(PortController),
		"0019001080000c021005000000000000": VID.Set(flow.TagPresent | 5),
		"0402000a000000096869":             Message{Type: EchoRequest, XID: 9, Body: []byte("hi")}.Append(nil, Version13),
	} {
		if hex.EncodeToString(got) != want {
			t.Errorf("got %x, want %s", got, want)
		}
	}
}

func TestAMatchIsReadBack(t *testing.T) {
	testenv.Property(t, func(t *rapid.T) {
		fields := rapid.SliceOf(rapid.SampledFrom([]Field{IPProto, VID, InPort, EthSrc, Metadata, Register(3)})).Draw(t, "fields")
		var tests []byte
		var want [][2]uint64
		for _, field := range fields {
			word := rapid.Uint64Max(^uint64(0) >> (64 - 8*field.Size))
			words := rapid.SliceOfN(word, 1, 2).Draw(t, "words")
			tests = append(tests, field.With(words...)...)
			want = append(want, [2]uint64(append(words, 0)))
		}
		match, frame, err := CutPacketIn(slices.Concat(make([]byte, 16), Match(tests...), []byte("..frame")))
		if err != nil || string(frame) != "frame" {
			t.Fatalf("got %q and %v", frame, err)
		}
		got := slices.Collect(Tests(match))
		if len(got) != len(fields) {
			t.Fatalf("got %v", got)
		}
		for i, test := range got {
			if test.Field != fields[i] || [2]uint64{Number(test.Value), Number(test.Mask)} != want[i] {
				t.Fatalf("got %v, want %v with %v", test, fields[i], want[i])
			}
		}
	})
}

func TestAHelloOffersByItsBitmapOrElseItsVersion(t *testing.T) {
	bitmap := func(version Version) []byte {
		return append(TLV(9, 1), TLV(helloBitmap, wire.AppendUint32(nil, 1<<version)...)...)
	}
	if !offers(Version13, Version14, nil) || offers(Version13, Version12, nil) {
		t.Error("a bare hello offers all versions up to its own")
	}
	if !offers(Version13, Version14, bitmap(Version13)) || offers(Version13, Version14, bitmap(Version14)) {
		t.Error("a bitmap offers only what it lists")
	}
}

func FuzzRead(f *testing.F) {
	match := Match(EthDst.With(1, 3)...)
	stats := slices.Concat(make([]byte, 48), match, Apply(Output(1)))
	wire.PutUint16(stats, uint16(len(stats)))
	f.Add(stats)
	f.Add(slices.Concat(make([]byte, 16), match, make([]byte, 62)))
	f.Add(Message{Type: Hello, Body: TLV(helloBitmap, 0, 0, 0, 16)}.Append(nil, Version13))
	f.Fuzz(func(t *testing.T, data []byte) {
		if m, version, err := Read(bytes.NewReader(data)); err == nil {
			offers(Version13, version, m.Body)
			if !bytes.HasPrefix(data, m.Append(nil, version)) {
				t.Errorf("read %v", m)
			}
		}
		if joined := bytes.Join(slices.Collect(Records(data, 2, 8)), nil); !bytes.Equal(joined, data) {
			t.Errorf("the records make up %x", joined)
		}
		flows, badFlows := ReadFlows(data)
		match, _, badPacket := CutPacketIn(data)
		for _, err := range []error{badFlows, badPacket} {
			if err != nil && !errors.Is(err, ErrMalformed) {
				t.Error(err)
			}
		}
		if badPacket == nil {
			flows = append(flows, Flow{Match: match})
		}
		for _, f := range flows {
			for test := range Tests(f.Match) {
				if len(test.Mask) != 0 && len(test.Mask) != len(test.Value) {
					t.Errorf("read %v", test)
				}
			}
		}
	})
}
