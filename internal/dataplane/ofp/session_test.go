package ofp

import (
	"bytes"
	"errors"
	"net"
	"os"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

const testTimeout = 9 * time.Second

// openPipe opens a session with a switch that greets, and then sends what answer returns for each message.
func openPipe(t *testing.T, options Options, answer func(Message) []Message) *Session {
	near, far := net.Pipe()
	go func() {
		defer far.Close()
		for {
			m, _, err := Read(far)
			if err != nil {
				return
			}
			replies := []Message{m}
			if m.Type != Hello {
				replies = answer(m)
			}
			for _, reply := range replies {
				_, _ = far.Write(reply.Append(nil, options.Version)) // the next read fails too
			}
		}
	}()
	options.HelloTimeout, options.IdleTimeout = testTimeout, testTimeout
	s, err := Open(t.Context(), near, options)
	testenv.Check(t, err)
	t.Cleanup(s.Close)
	return s
}

// routine answers barriers and echoes.
func routine(m Message) []Message {
	if m.Type == BarrierRequest || m.Type == EchoRequest {
		return []Message{{Type: m.Type + 1, XID: m.XID}}
	}
	return nil
}

func part(kind Multipart, xid uint32, more byte, body string) Message {
	return Message{Type: MultipartReply, XID: xid, Body: append([]byte{0, byte(kind), 0, more, 0, 0, 0, 0}, body...)}
}

func TestMultipartReturnsOnlyAWholeReply(t *testing.T) {
	for want, parts := range map[string]func(xid uint32) []Message{
		"onetwo": func(xid uint32) []Message {
			return []Message{part(Ports, xid, 1, "one"), part(FlowMonitor, 0, 0, "unasked"), part(Ports, xid, 0, "two")}
		},
		"before the request": func(xid uint32) []Message { return []Message{part(Ports, xid, 1, "one")} },
		"malformed":          func(xid uint32) []Message { return []Message{part(Flows, xid, 0, "")} },
		"more than":          func(xid uint32) []Message { return slices.Repeat([]Message{part(Ports, xid, 1, "")}, 100) },
		"no permission":      func(xid uint32) []Message { return []Message{{Type: Error, XID: xid, Body: []byte{0, 1, 0, 5}}} },
	} {
		s := openPipe(t, Options{Version: Version14, MaxReply: 1000}, func(m Message) []Message {
			if m.Type == MultipartRequest {
				return parts(m.XID)
			}
			return routine(m)
		})
		reply, err := s.Multipart(Ports, nil)
		if string(reply) != want && (err == nil || !strings.Contains(err.Error(), want)) {
			t.Errorf("got %q and %v, want %q", reply, err, want)
		}
	}
}

func TestABundleIsCommittedOnlyIfAllOfItIsTaken(t *testing.T) {
	for version, prefix := range map[Version]int{Version13: 8, Version14: 0} {
		var added int
		var verbs []bundleVerb
		s := openPipe(t, Options{Version: version}, func(m Message) []Message {
			if m.Type == BarrierRequest {
				return routine(m)
			}
			inner, _, err := Read(bytes.NewReader(m.Body[prefix+8:]))
			switch {
			case err != nil:
				verbs = append(verbs, bundleVerb(m.Body[prefix+5]))
				return []Message{m}
			case inner.XID != m.XID || len(inner.Body) > 0:
				return []Message{{Type: Error, XID: m.XID, Body: []byte{0, 5, 0, 1}}}
			}
			added++
			return nil
		})
		changes := slices.Repeat([]Message{{Type: FlowMod}}, 2*MaxBatch+1)
		if err := s.Bundle(changes); err != nil || added != len(changes) || !slices.Equal(verbs, []bundleVerb{bundleOpen, bundleCommit}) {
			t.Errorf("%s: %d changes, the verbs %v and %v", version, added, verbs, err)
		}
		verbs = nil
		changes[MaxBatch].Body = []byte("refuse this")
		if err := s.Bundle(changes); !errors.Is(err, ErrTableFull) || !slices.Equal(verbs, []bundleVerb{bundleOpen, bundleDiscard}) {
			t.Errorf("%s: the verbs %v and %v", version, verbs, err)
		}
	}
}

func TestASessionOutlivesQuietButNotSilence(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		quiet := openPipe(t, Options{Version: Version14}, routine)
		silent := openPipe(t, Options{Version: Version14}, func(Message) []Message { return nil })
		began := time.Now()
		if _, err := silent.Exchange(); !errors.Is(err, os.ErrDeadlineExceeded) || time.Since(began) != testTimeout {
			t.Errorf("got %v after %s", err, time.Since(began))
		}
		time.Sleep(10 * testTimeout)
		testenv.Check(t, quiet.Err())
	})
}

func TestNotifySeesWhatIsUnaskedAndMayEndTheSession(t *testing.T) {
	unwelcome := errors.New("unwelcome")
	notify := func(m Message) error {
		if m.Type == PacketIn {
			return unwelcome
		}
		return nil
	}
	s := openPipe(t, Options{Version: Version13, Notify: notify}, func(Message) []Message { return []Message{{Type: PacketIn}} })
	if _, err := s.Exchange(); !errors.Is(err, unwelcome) {
		t.Error(err)
	}
}
