package tc

import (
	"context"
	"errors"
	"slices"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// Limits is what others have put on an interface. Any of it may be a traffic limit, which frames must pass.
type Limits struct {
	// Queued is set if it has a root qdisc, if only the one that the kernel gives a tap or a NIC.
	Queued bool
	// Egress is set if someone has added a qdisc or a filter for the frames that it sends.
	Egress bool
	// Ingress is set if someone has added a qdisc or a filter for those that it receives.
	Ingress bool
}

// FindLimits returns those of some interfaces, by their indexes.
func FindLimits(links []netlink.Link) (map[int]Limits, error) {
	all := map[int]Limits{}
	if len(links) == 0 {
		return all, nil
	}
	for _, link := range links {
		all[link.Attrs().Index] = Limits{}
	}
	var only netlink.Link
	if len(links) == 1 {
		only = links[0]
	}
	qdiscs, err := netlink.QdiscList(only)
	for try := 0; errors.Is(err, netlink.ErrDumpInterrupted) && try < 10; try++ {
		qdiscs, err = netlink.QdiscList(only)
	}
	for _, qdisc := range qdiscs {
		attrs := qdisc.Attrs()
		limits, wanted := all[attrs.LinkIndex]
		if !wanted {
			continue
		}
		if attrs.Parent == netlink.HANDLE_INGRESS {
			limits.addFilters(attrs.LinkIndex, qdisc.Type() == "clsact")
		} else if qdisc.Type() != "noqueue" {
			limits.Queued = true
			limits.Egress = limits.Egress || attrs.Handle != 0 // the kernel's own qdiscs have no handle
		}
		all[attrs.LinkIndex] = limits
	}
	return all, err
}

// addFilters takes an interface that cannot be read for one that is gone.
func (l *Limits) addFilters(ifindex int, isClsact bool) {
	if isClsact {
		egress, _ := priorities(ifindex, netlink.HANDLE_MIN_EGRESS)
		l.Egress = l.Egress || len(egress) > 0
	} else {
		l.Ingress = true // its filter is about to follow
	}
	ingress, _ := priorities(ifindex, netlink.HANDLE_MIN_INGRESS)
	l.Ingress = l.Ingress || slices.ContainsFunc(ingress, isOthersPriority)
}

func isOthersPriority(priority uint32) bool {
	return priority < lldpPriority || priority > redirectPriority
}

// priorities returns those of an interface's filters. FilterList leaves out the kinds of filter that it does not know.
func priorities(ifindex int, parent uint32) (all []uint32, err error) {
	request := nl.NewNetlinkRequest(unix.RTM_GETTFILTER, unix.NLM_F_DUMP)
	request.AddData(&nl.TcMsg{Family: nl.FAMILY_ALL, Ifindex: int32(ifindex), Parent: parent})
	filters, err := request.Execute(unix.NETLINK_ROUTE, unix.RTM_NEWTFILTER)
	for _, filter := range filters {
		all = append(all, nl.DeserializeTcMsg(filter).Info>>16)
	}
	return all, err
}

// Watch calls changed whenever a qdisc or a filter comes or goes, other than this package's. The index is 0 where any
// interface may be concerned, as at the start. Watch returns when ctx ends, or when it may have missed a change.
func Watch(ctx context.Context, changed func(ifindex int)) {
	socket, err := nl.Subscribe(unix.NETLINK_ROUTE, unix.RTNLGRP_TC)
	if err != nil {
		return
	}
	stop := context.AfterFunc(ctx, socket.Close)
	changed(0)
	for {
		messages, _, err := socket.Receive()
		if err != nil {
			break
		}
		for _, message := range messages {
			if isOthers(message.Header.Type, message.Data) {
				changed(max(0, int(nl.DeserializeTcMsg(message.Data).Ifindex))) // a block that interfaces share has -1
			}
		}
	}
	if stop() {
		socket.Close()
	}
}

func isOthers(kind uint16, message []byte) bool {
	if len(message) < nl.SizeofTcMsg {
		return false
	}
	header := nl.DeserializeTcMsg(message)
	switch kind {
	case unix.RTM_NEWTFILTER, unix.RTM_DELTFILTER:
		return isOthersPriority(header.Info >> 16)
	case unix.RTM_NEWQDISC:
		attributes, _ := nl.ParseRouteAttrAsMap(message[nl.SizeofTcMsg:]) // one that cannot be read is no clsact
		return unix.ByteSliceToString(attributes[nl.TCA_KIND].Value) != "clsact"
	}
	return kind == unix.RTM_DELQDISC
}
