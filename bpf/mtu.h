// SPDX-License-Identifier: (GPL-2.0-only OR BSD-2-Clause)
//
// A tap takes a frame of any length from its guest, and a redirect at TC hands that to a driver unchecked. XDP's does
// check, but only once the frame has been counted as forwarded.
#pragma once

#include "tag.h"

// These ask the interface itself, so they hold while the agent is away. A tag does not count, and a frame that is yet
// to be segmented goes by its segments. An interface that has gone is for the redirect to find.
__noinline int too_long_skb(struct __sk_buff *skb, __u32 ifindex)
{
	__u32 length = 0; // the frame's own

	return bpf_check_mtu(skb, ifindex, &length, 0, BPF_MTU_CHK_SEGS) > 0;
}

__noinline int too_long_xdp(struct xdp_md *xdp, __u32 ifindex, __u32 tci)
{
	__u32 length = bpf_xdp_get_buff_len(xdp) - ETH_HLEN - (tci ? TAG_SIZE : 0);

	return bpf_check_mtu(xdp, ifindex, &length, 0, 0) > 0;
}

static __always_inline bool too_long(const struct frame *frame, const struct bank *bank, __u32 ifindex)
{
	if (likely(frame->length <= bank->fits_all))
		return false;
	return frame->at_xdp ? too_long_xdp(frame->context, ifindex, frame->tci) : too_long_skb(frame->context, ifindex);
}
