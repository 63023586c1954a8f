// SPDX-License-Identifier: (GPL-2.0-only OR BSD-2-Clause)
//
// The one way to drop a frame: it is counted, and shown to the agent if someone is watching.
#pragma once

#include "parse.h"
#include "policy.h"

struct capture {
	__u64 nanoseconds; // of CLOCK_MONOTONIC
	__u64 rule_counter; // of the policy's rule, if one denied the frame
	__u32 ifindex, length;
	enum counter reason;
	__be16 tag_type, tci; // of a tag that was beside the frame, or 0
	__u8 frame[SNAP_LENGTH];
};

struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 128 << 10);
} captures SEC(".maps");

// How many more frames may be captured, by counter. A watching agent keeps topping these up, so they
// bound the rate, and the capturing ends by itself when the agent does.
REGION(allowances);

static __always_inline int capture(struct __sk_buff *skb, struct xdp_md *xdp, bool at_xdp, __u32 reason, __u32 head)
{
	__s64 *allowance = (__s64 *)start(&allowances) + reason % COUNTER_COUNT;
	struct capture *out;
	__u64 size;

	count(reason);
	if (likely(*allowance <= 0))
		return 0;
	--*allowance; // CPUs that race capture a few more, which the agent leaves out
	out = bpf_ringbuf_reserve(&captures, sizeof(*out), 0);
	if (!out)
		return 0;
	out->nanoseconds = bpf_ktime_get_ns();
	out->rule_counter = reason == settings.denied_counter ? counter_of(head) : 0;
	out->reason = reason;
	out->ifindex = at_xdp ? xdp->ingress_ifindex : skb->ingress_ifindex;
	out->length = size = at_xdp ? bpf_xdp_get_buff_len(xdp) : skb->len;
	out->tag_type = !at_xdp && skb->vlan_present ? skb->vlan_proto : 0;
	out->tci = at_xdp ? 0 : bpf_htons(skb->vlan_tci);
	// The verifier must see that the size is from 1 to SNAP_LENGTH.
	size = (size < SNAP_LENGTH ? size : SNAP_LENGTH) - 1;
	asm("" : "+r"(size));
	size = size % SNAP_LENGTH + 1;
	// The agent polls, so a flood wakes no one.
	if (at_xdp ? bpf_xdp_load_bytes(xdp, 0, out->frame, size) : bpf_skb_load_bytes(skb, 0, out->frame, size))
		bpf_ringbuf_discard(out, BPF_RB_NO_WAKEUP);
	else
		bpf_ringbuf_submit(out, BPF_RB_NO_WAKEUP);
	return 0;
}

// These are functions of their own, so that they take no registers from the frames that are forwarded.
__noinline int drop_skb(struct __sk_buff *skb, __u32 reason, __u32 head)
{
	return capture(skb, NULL, false, reason, head);
}

__noinline int drop_xdp(struct xdp_md *xdp, __u32 reason, __u32 head)
{
	return capture(NULL, xdp, true, reason, head);
}

// drop takes the counter of a reason, and the head of the policy's rule that the frame met, if any.
static __always_inline void drop(const struct frame *frame, __u32 reason, __u32 head)
{
	if (frame->at_xdp)
		drop_xdp(frame->context, reason, head);
	else
		drop_skb(frame->context, reason, head);
}
