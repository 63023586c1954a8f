// SPDX-License-Identifier: (GPL-2.0-only OR BSD-2-Clause)
//
// The fast path: one pipeline, with an entry point each for TC and XDP.
#include "lookup.h"
#include "rewrite.h"
#include "tag.h"

#include <linux/if_packet.h>
#include <linux/pkt_cls.h>

char _license[] SEC("license") = "Dual BSD/GPL";

#define DIRECT_HOPS_MAX 64

// Only types that a variable or map has reach the loader.
const enum stage *unused_stage __attribute__((unused));
const enum word *unused_word __attribute__((unused));
const enum limit *unused_limit __attribute__((unused));
const enum reply *unused_reply __attribute__((unused));

// forward decides a frame's fate, rewrites it to suit, and counts it. After VERDICT_OUTPUT or
// VERDICT_OUTPUT_PEER, *out is the interface to send it on, and *tci the tag that it should have.
static __always_inline enum verdict forward(const struct frame *frame, __u32 in, __u32 *out, __u16 *tci)
{
	struct walk walk = {};
	__u64 label;

	if (!within(frame, frame->data, ETH_HLEN))
		goto miss;
	decide(&walk, frame, in);
	label = walk.key.word[WORD_LABEL] & MAC_BITS;

	switch (walk.verdict) {
	case VERDICT_OUTPUT:
	case VERDICT_OUTPUT_PEER:
		if (walk.arg == in) {
			walk.arg = settings.hairpin_counter;
			goto drop;
		}
		if (settings.level0 && label != read_mac(frame->data))
			write_mac(frame->data, label);
		if (settings.level0 && walk.source)
			write_mac(frame->data + ETH_ALEN, walk.source);
		*tci = walk.key.word[WORD_LABEL] >> 48;
		if (*tci)
			*tci |= frame->tci & ~(TAG_PRESENT | VID_BITS); // the priority
		*out = walk.arg ?: in;
		if (settings.record)
			recorded_ifindex = *out;
		count(COUNTER_FORWARDED);
		return walk.verdict;
	case VERDICT_ANSWER:
		if (!settings.level0 || !answer(frame, label, walk.arg))
			goto miss;
		count(COUNTER_ANSWERED);
		return VERDICT_ANSWER;
	case VERDICT_DROP:
		goto drop;
	default:
		goto miss;
	}
drop:
	count(walk.arg);
	return VERDICT_DROP;
miss:
	count(COUNTER_MISSED);
	return VERDICT_MISS;
}

SEC("tc")
int tinyfib_tc(struct __sk_buff *skb)
{
	__u32 needed = skb->len < HEADERS_MAX ? skb->len : HEADERS_MAX;
	struct frame frame = { .length = skb->len };
	enum verdict verdict;
	__u32 out = 0;
	__u16 tci = 0;

	if (settings.level0 && (void *)(long)skb->data + needed > (void *)(long)skb->data_end &&
	    bpf_skb_pull_data(skb, needed))
		return TC_ACT_UNSPEC;
	frame.data = (void *)(long)skb->data;
	frame.end = (void *)(long)skb->data_end;
	// The kernel has moved the first tag to the metadata. Any that is left in the frame is a second one.
	frame.odd_tag = has_tag(&frame);
	if (skb->vlan_present) {
		frame.tci = skb->vlan_tci | TAG_PRESENT;
		frame.odd_tag |= skb->vlan_proto != bpf_htons(ETH_P_8021Q);
	}

	verdict = forward(&frame, skb->ingress_ifindex, &out, &tci);
	switch (verdict) {
	case VERDICT_OUTPUT:
	case VERDICT_OUTPUT_PEER:
		if (settings.tags && tci != frame.tci && !retag_skb(skb, frame.tci, tci))
			return TC_ACT_SHOT;
		// The kernel goes from namespace to namespace without yielding. Should nodes of different
		// generations form a loop, an occasional trip through a queue lets their agents run.
		if (verdict == VERDICT_OUTPUT || ++skb->tc_index % DIRECT_HOPS_MAX == 0)
			return bpf_redirect(out, 0);
		// It judged the frame by its label, as another host's, and will not look again.
		if (skb->pkt_type == PACKET_OTHERHOST)
			bpf_skb_change_type(skb, PACKET_HOST);
		return bpf_redirect_peer(out, 0);
	case VERDICT_ANSWER:
		return bpf_redirect(skb->ingress_ifindex, 0);
	case VERDICT_DROP:
		return TC_ACT_SHOT;
	default:
		// On to the next filter, which feeds the companion port, or to the kernel datapath.
		return TC_ACT_UNSPEC;
	}
}

// Accepting fragments lets the program attach where frames are larger than a page.
SEC("xdp.frags")
int tinyfib_xdp(struct xdp_md *ctx)
{
	struct frame frame = { .length = settings.level0 ? bpf_xdp_get_buff_len(ctx) : 0 };
	__u32 out = 0;
	__u16 tci = 0;

	frame.data = (void *)(long)ctx->data;
	frame.end = (void *)(long)ctx->data_end;
	if (has_tag(&frame))
		read_tag(&frame);

	switch (forward(&frame, ctx->ingress_ifindex, &out, &tci)) {
	case VERDICT_OUTPUT:
	case VERDICT_OUTPUT_PEER:
		if (settings.tags && tci != frame.tci && !retag_xdp(ctx, frame.tci, tci))
			return XDP_ABORTED;
		return bpf_redirect(out, 0);
	case VERDICT_ANSWER:
		return XDP_TX;
	case VERDICT_DROP:
		return XDP_DROP;
	default:
		return XDP_PASS;
	}
}
