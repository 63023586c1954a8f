// SPDX-License-Identifier: (GPL-2.0-only OR BSD-2-Clause)
//
// Shortcuts decide the frames that make up nearly all traffic, in far fewer instructions than a whole walk.
// They build no key, and give up at anything else. Package datapath lays one out only where it gives what the walk would.
#pragma once

#include "walk.h"

// The offsets of the bytes of the two MACs, beginning with those that most tables test.
#define MAC_BYTES { 0, 4, 3, 2, 1, 10, 9, 6, 8, 7, 5, 11 }

static __always_inline void through_switch(struct walk *walk, const struct frame *frame)
{
	const __u8 bytes[] = MAC_BYTES;
	bool tagged = frame->tci;
	__u32 offset = walk->bank->shortcuts[tagged];
	const struct shortcut *shortcut = at(walk->bank, offset);
	const __u64(*sets)[256] = (const void *)(shortcut + 1);
	__u64 rules = sets[2][frame->data[bytes[0]]];
	__u64 tci = frame->tci;
	const struct exit *exit;

	if (unlikely(!offset))
		return;
	if (tagged) {
		asm("" : "+r"(tci)); // Linux 6.1 does not know that a swapped number has 16 bits, so the masks must stay
		rules &= sets[0][(__u8)tci] & sets[1][(__u8)(tci >> 8)];
	}
#pragma unroll
	for (int i = 1; i < sizeof(bytes) && i < shortcut->mac_windows; i++)
		rules &= sets[2 + i][frame->data[bytes[i]]];
	exit = &shortcut->exits[place_of(rules)];
	walk->verdict = exit->verdict;
	walk->arg = exit->ifindex;
	if (settings.tags)
		walk->key.word[WORD_LABEL] = (__u64)((((frame->tci & VID_BITS) >> exit->shift | TAG_PRESENT) & exit->tag_keep) | exit->tag_value) << 48;
}

// own_action returns that for a plain IP packet from the port's own addresses, or 0. It asks no less than parse does.
static __always_inline __u32 own_action(const struct frame *frame, const struct port *port)
{
	const struct iphdr *ip = (void *)frame->data + ETH_HLEN;
	const struct ipv6hdr *ip6 = (void *)frame->data + ETH_HLEN;
	__u32 size;

	if (unlikely(!within(frame, ip, sizeof(*ip)) || (*(__u16 *)(frame->data + 6) ^ port->mac_high) | (*(__u32 *)(frame->data + 8) ^ port->mac_low)))
		return 0;
	if (likely(type_of(frame) == bpf_htons(ETH_P_IP))) {
		size = bpf_ntohs(ip->tot_len);
		return likely(ip->saddr == port->ipv4 && ip->ihl == 5 && size >= sizeof(*ip) && ETH_HLEN + size <= frame->length) ? port->own[KIND_IPV4] : 0;
	}
	if (unlikely(type_of(frame) != bpf_htons(ETH_P_IPV6) || !within(frame, ip6, sizeof(*ip6))))
		return 0;
	size = bpf_ntohs(ip6->payload_len);
	if (unlikely((((__u64 *)&ip6->saddr)[0] ^ port->ipv6[0]) | (((__u64 *)&ip6->saddr)[1] ^ port->ipv6[1]) || !size ||
		     ETH_HLEN + sizeof(*ip6) + size > frame->length || is_special(ip6->nexthdr)))
		return 0;
	return port->own[KIND_IPV6];
}

static __always_inline void through_host(struct walk *walk, const struct frame *frame, __u32 ifindex)
{
	const struct port *port = port_of(walk->bank, ifindex);
	const struct action *admitted;
	__u32 own;

	if (unlikely(port->ifindex != ifindex || frame->tci))
		return;
	walk->key.word[WORD_LABEL] = destination_mac(frame);
	if (port->next != VERDICT_GOTO + STAGE_DELIVER) {
		own = port->own[KIND_IPV4] | port->own[KIND_IPV6] ? own_action(frame, port) : 0;
		if (unlikely(!own))
			return;
		admitted = at(walk->bank, own);
		walk->source = admitted->source;
		walk->from_guest = port->guest;
		apply(walk, at_label(walk, STAGE_ROUTE, admitted->state_value));
		if (settings.learning && is_at(walk, STAGE_DEPART)) {
			__u64 key[] = { walk->key.word[WORD_STATE] >> 32 << 32 | (__u32)admitted->state_value, walk->source ?: source_mac(frame) };

			walk->source = apply(walk, in_table(walk->bank, &walk->bank->stages[STAGE_DEPART], key, 2))->source ?: walk->source;
		}
		if (is_at(walk, STAGE_FLOW))
			apply(walk, at_code(walk, STAGE_FLOW));
		if (!is_at(walk, STAGE_DELIVER))
			return;
	}
	apply(walk, at_code(walk, STAGE_DELIVER));
}

// cut_short is decide for the frames that have a shortcut. It reports whether it has found one a way out.
static __always_inline bool cut_short(struct walk *walk, const struct frame *frame, __u32 ifindex, bool level0)
{
	walk->bank = bank_at(current_bank);
	if (level0)
		through_host(walk, frame, ifindex);
	else
		through_switch(walk, frame);
	return (!level0 || walk->verdict == VERDICT_OUTPUT || walk->verdict == VERDICT_OUTPUT_PEER) && walk->arg && walk->arg != ifindex;
}
