// Package wires is the hardware of a lab whose ports behave like NICs and taps. Each port is a tap, and one process
// carries the frames between them. Unlike a veth, a tap has a qdisc, takes whatever TC hands it, cannot be
// redirected past, and has its carrier announced as slowly as a NIC's.
package wires

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"

	"github.com/tinyfib/tinyfib/internal/linux/nspace"
)

// Port is an interface in a namespace.
type Port struct {
	Netns nspace.Name
	Name  string
}

// Pair is two ports that are joined.
type Pair struct {
	A, B Port
	// Cable makes them NICs: frames cross finished and within both MTUs, and a port has a carrier only while the
	// other is up. Otherwise they are a hypervisor's tap and its guest's virtio interface, which check nothing.
	Cable bool
	// Offloads lets frames cross without their checksums, and unsegmented.
	Offloads bool
}

// Faults are those of a cable, as seen from one of its ports.
type Faults struct {
	// Cut takes the carrier from both ports.
	Cut bool
	// ConsumesLLDP has the port keep arriving LLDP from its node, as the firmware of some NICs does.
	ConsumesLLDP bool
}

// request has one of Join and Faults, or else only asks about the port.
type request struct {
	Join   *Pair
	Port   Port
	Faults *Faults
}

type response struct {
	Error   string
	TooLong uint64
}

// Socket is where the process is reached.
type Socket string

// Join creates both ports, and leaves them down.
func (s Socket) Join(ctx context.Context, pair Pair) error {
	_, err := s.ask(ctx, request{Join: &pair})
	return err
}

// SetFaults replaces those of a cable's port.
func (s Socket) SetFaults(ctx context.Context, port Port, faults Faults) error {
	_, err := s.ask(ctx, request{Port: port, Faults: &faults})
	return err
}

// TooLong returns how many frames a cable's port was given to send that were longer than its own MTU.
func (s Socket) TooLong(ctx context.Context, port Port) (uint64, error) {
	answer, err := s.ask(ctx, request{Port: port})
	return answer.TooLong, err
}

func (s Socket) ask(ctx context.Context, r request) (answer response, err error) {
	conn, err := new(net.Dialer).DialContext(ctx, "unix", string(s))
	if err != nil {
		return answer, fmt.Errorf("reach the process that carries the lab's frames: %w", err)
	}
	defer conn.Close()
	if err := json.NewEncoder(conn).Encode(r); err != nil {
		return answer, err
	}
	err = json.NewDecoder(conn).Decode(&answer)
	if answer.Error != "" {
		err = errors.New(answer.Error)
	}
	return answer, err
}

// Serve carries frames until ctx ends. The ports last as long as the process.
func (s Socket) Serve(ctx context.Context) error {
	listener, err := new(net.ListenConfig).Listen(ctx, "unix", string(s))
	if err != nil {
		return err
	}
	context.AfterFunc(ctx, func() { _ = listener.Close() })
	all := &hardware{nics: map[Port]*tap{}, watched: map[nspace.Name]bool{}}
	for {
		conn, err := listener.Accept()
		if errors.Is(err, net.ErrClosed) {
			return nil
		}
		if err != nil {
			return err
		}
		var r request
		if json.NewDecoder(conn).Decode(&r) == nil {
			_ = json.NewEncoder(conn).Encode(all.handle(r)) // the caller may have been interrupted
		}
		_ = conn.Close()
	}
}
