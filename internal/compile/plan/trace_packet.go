package plan

import (
	"cmp"
	"encoding/binary"
	"errors"
	"strings"

	"github.com/tinyfib/tinyfib/api"
	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/model/frames"
	"github.com/tinyfib/tinyfib/internal/model/frames/spelling"
)

func asksForICMPv6(request *api.TraceRequest) bool {
	protocol, err := spelling.ParseProtocol(request.GetProtocol())
	return err == nil && protocol == fabric.ICMPv6
}

func tracedProtocol(request *api.TraceRequest, ipv6 bool) (fabric.Protocol, error) {
	hasFlags, hasType := request.GetTcpFlags() != "", request.GetIcmpType()+request.GetIcmpCode() != ""
	text := request.GetProtocol()
	switch {
	case text != "":
	case hasFlags:
		text = "tcp"
	case hasType:
		text = "icmp"
	default:
		text = "udp"
	}
	if ipv6 && strings.EqualFold(text, "icmp") {
		text = "icmpv6"
	}
	protocol, err := spelling.ParseProtocol(text)
	switch {
	case err != nil:
		return 0, err
	case protocol == fabric.ICMPv6 && !ipv6:
		return 0, errors.New("icmpv6 needs an IPv6 destination")
	case hasFlags && protocol != fabric.TCP:
		return 0, errors.New("TCP flags need tcp as the protocol")
	case hasType && protocol != fabric.ICMP && protocol != fabric.ICMPv6:
		return 0, errors.New("an ICMP type or code needs icmp as the protocol")
	}
	return protocol, nil
}

// tracedPacket checks a request, and returns what builds its frame once the destination's MAC is known.
func tracedPacket(request *api.TraceRequest, ipv6 bool) (func(from, to frames.Party) []byte, error) {
	protocol, err := tracedProtocol(request, ipv6)
	if err != nil {
		return nil, err
	}
	// No rule reads a checksum, and SCTP has the longest of the remaining headers.
	header := make([]byte, 12)
	switch protocol {
	case fabric.UDP:
		return func(from, to frames.Party) []byte { return frames.UDP(from, to, nil) }, nil
	case fabric.TCP:
		flags, _, err := spelling.ParseTCPFlags(cmp.Or(request.GetTcpFlags(), "syn"))
		return func(from, to frames.Party) []byte { return frames.Segment(from, to, flags) }, err
	case fabric.SCTP:
		binary.BigEndian.PutUint32(header, request.GetSrcPort()<<16|request.GetDstPort())
	case fabric.ICMP, fabric.ICMPv6:
		header[0], err = spelling.ParseICMPType(protocol, cmp.Or(request.GetIcmpType(), "echo-request"))
		if err == nil {
			header[1], err = spelling.ParseICMPCode(cmp.Or(request.GetIcmpCode(), "0"))
		}
	}
	return func(from, to frames.Party) []byte { return frames.IP(from, to, protocol, header) }, err
}
