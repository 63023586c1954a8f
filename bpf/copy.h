// SPDX-License-Identifier: (GPL-2.0-only OR BSD-2-Clause)
//
// Copies of a frame that comes from a cable. All tenants share a cable's one queue to Open vSwitch, where a flood from one
// would push out the frames of the others. A guest's own frames have a queue to themselves, so Open vSwitch copies those.
#pragma once

#include "mtu.h"
#include "rewrite.h"
#include "walk.h"

#include <linux/pkt_cls.h>

// rewrite_for_copies reports whether TC can make the copies that a walk has ended in. If so, it gives the frame their MACs.
static __always_inline bool rewrite_for_copies(const struct walk *walk, const struct frame *frame, bool level0)
{
	const struct copies *copies = at(walk->bank, walk->arg);
	__u64 label = walk->key.word[WORD_LABEL], source = copies->source ?: walk->source;

	if (frame->at_xdp || settings.record || frame->tci || label >> 48)
		return false;
	if ((source_mac(frame) ^ copies->from) & copies->from_mask)
		return false;
	if (level0)
		write_mac(frame->data, label);
	if (level0 && source)
		write_mac(frame->data + ETH_ALEN, source);
	return true;
}

// copy_skb takes the offset of a struct copies among all banks. The last port gets the frame itself.
__noinline int copy_skb(struct __sk_buff *skb, __u32 offset)
{
	const struct bank *bank = bank_at(offset);
	const struct copies *copies = at(bank, offset);
	const __u32 *ifindexes = at(bank, copies->ifindexes);
	__u32 last = 0;

	for (int i = 0; i < COPIES_MAX && i < copies->count; i++) {
		if (ifindexes[i] == skb->ingress_ifindex)
			continue;
		if (skb->len > bank->fits_all && too_long_skb(skb, ifindexes[i])) {
			count(settings.too_long_counter);
			continue;
		}
		if (last)
			bpf_clone_redirect(skb, last, 0);
		last = ifindexes[i];
	}
	return last ? bpf_redirect(last, 0) : TC_ACT_SHOT;
}
