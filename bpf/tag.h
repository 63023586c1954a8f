// SPDX-License-Identifier: (GPL-2.0-only OR BSD-2-Clause)
//
// A frame's VLAN tag, which TC keeps in the metadata and XDP in the frame. A tci is as in struct frame.
#pragma once

#include "parse.h"

#define TAG_SIZE 4

struct tagged_header {
	__u8 macs[2 * ETH_ALEN];
	__be16 tag_type, tci, type;
};

static __always_inline bool is_tag(__be16 type)
{
	return type == bpf_htons(ETH_P_8021Q) || type == bpf_htons(ETH_P_8021AD);
}

static __always_inline bool has_tag(const struct frame *frame)
{
	struct ethhdr *eth = (void *)frame->data;

	return within(frame, eth, ETH_HLEN) && is_tag(eth->h_proto);
}

static __always_inline void read_tag(struct frame *frame)
{
	struct tagged_header *header = (void *)frame->data;

	frame->odd_tag = true;
	if (!within(frame, header, sizeof(*header)))
		return;
	frame->tci = bpf_ntohs(header->tci) | TAG_PRESENT;
	frame->odd_tag = header->tag_type != bpf_htons(ETH_P_8021Q) || is_tag(header->type);
}

static __always_inline bool retag_skb(struct __sk_buff *skb, __u16 old, __u16 tci)
{
	if (old && bpf_skb_vlan_pop(skb))
		return false;
	return !tci || !bpf_skb_vlan_push(skb, bpf_htons(ETH_P_8021Q), tci & ~TAG_PRESENT);
}

static __always_inline bool retag_xdp(struct xdp_md *ctx, __u16 old, __u16 tci)
{
	struct tagged_header *header;
	__u8 macs[2 * ETH_ALEN];

	if (!old != !tci) {
		if ((void *)(long)ctx->data + sizeof(macs) > (void *)(long)ctx->data_end)
			return false;
		__builtin_memcpy(macs, (void *)(long)ctx->data, sizeof(macs));
		if (bpf_xdp_adjust_head(ctx, tci ? -TAG_SIZE : TAG_SIZE) ||
		    (void *)(long)ctx->data + sizeof(macs) > (void *)(long)ctx->data_end)
			return false;
		__builtin_memcpy((void *)(long)ctx->data, macs, sizeof(macs));
	}
	if (!tci)
		return true;
	header = (void *)(long)ctx->data;
	if ((void *)(header + 1) > (void *)(long)ctx->data_end)
		return false;
	header->tag_type = bpf_htons(ETH_P_8021Q);
	header->tci = bpf_htons(tci & ~TAG_PRESENT);
	return true;
}
