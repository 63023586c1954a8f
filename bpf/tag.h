// SPDX-License-Identifier: (GPL-2.0-only OR BSD-2-Clause)
//
// A frame's VLAN tag, which TC keeps in the metadata and XDP in the frame. A tci is as in struct frame.
#pragma once

#include "parse.h"

#define TAG_SIZE 4

// As words, the compiler does not copy them byte by byte.
struct macs {
	__u32 words[2 * ETH_ALEN / 4];
};

struct tagged_header {
	struct macs macs;
	__be16 tag_type, tci, type;
};

static __always_inline bool is_tag(__be16 type)
{
	return type == bpf_htons(ETH_P_8021Q) || type == bpf_htons(ETH_P_8021AD);
}

// tag_beside and tag_within fill in the tci. They fail for a frame that is too short, and for any tag but
// one of plain 802.1Q.
static __always_inline bool tag_beside(struct frame *frame, const struct __sk_buff *skb)
{
	// The kernel has moved the first tag to the metadata. Any that is left in the frame is a second one.
	if (unlikely(!within(frame, frame->data, ETH_HLEN) || is_tag(type_of(frame))))
		return false;
	if (!skb->vlan_present)
		return true;
	frame->tci = (__u16)skb->vlan_tci | TAG_PRESENT;
	return skb->vlan_proto == bpf_htons(ETH_P_8021Q);
}

static __always_inline bool tag_within(struct frame *frame)
{
	struct tagged_header *header = (void *)frame->data;

	if (unlikely(!within(frame, header, ETH_HLEN)))
		return false;
	if (header->tag_type != bpf_htons(ETH_P_8021Q))
		return header->tag_type != bpf_htons(ETH_P_8021AD);
	if (unlikely(!within(frame, &header->type, sizeof(header->type))))
		return false;
	frame->tci = bpf_ntohs(header->tci) | TAG_PRESENT;
	return !is_tag(header->type);
}

#define PRIORITY_BITS 0xe000

static __always_inline bool retag_skb(struct __sk_buff *skb, __u32 old, __u32 tci)
{
	if (tci == (old & ~PRIORITY_BITS))
		return true;
	if (old && bpf_skb_vlan_pop(skb))
		return false;
	return !tci || !bpf_skb_vlan_push(skb, bpf_htons(ETH_P_8021Q), (old & PRIORITY_BITS) | (tci & VID_BITS));
}

// retag_xdp does the same for a push, a shift and a pop. A switch sees them in no order, and a wrong guess at a
// branch would cost it more than the work that is in vain.
static __always_inline bool retag_xdp(struct xdp_md *ctx, __u32 old, __u32 tci)
{
	__u32 had = old / TAG_PRESENT % 2, has = tci / TAG_PRESENT, *tag;
	struct macs macs;

	if (tci == (old & ~PRIORITY_BITS))
		return true;
	if ((void *)(long)ctx->data + sizeof(macs) > (void *)(long)ctx->data_end)
		return false;
	macs = *(struct macs *)(long)ctx->data;
	if (bpf_xdp_adjust_head(ctx, (had - has) * TAG_SIZE) || (void *)(long)ctx->data + sizeof(macs) > (void *)(long)ctx->data_end)
		return false;
	*(struct macs *)(long)ctx->data = macs;
	tag = (void *)(long)ctx->data + sizeof(macs);
	if (unlikely((void *)(tag + 1) > (void *)(long)ctx->data_end))
		return !has;
	asm("" : "+r"(has)); // or the compiler would make a branch of this
	*tag ^= (*tag ^ bpf_htonl(ETH_P_8021Q << 16 | (old & PRIORITY_BITS) | (tci & VID_BITS))) & -has;
	return true;
}
