// SPDX-License-Identifier: (GPL-2.0-only OR BSD-2-Clause)
//
// The fast path: one pipeline, with an entry point each for TC and XDP.
#include "copy.h"
#include "drop.h"
#include "mtu.h"
#include "qdisc.h"
#include "rewrite.h"
#include "shortcut.h"
#include "tag.h"

#include <linux/if_packet.h>
#include <linux/pkt_cls.h>

char _license[] SEC("license") = "Dual BSD/GPL";

#define DIRECT_HOPS_MAX 64
#define LLDP_MAC 0x0180c200000eULL
#define PROBE_MAC 0x037466000001ULL // flow.ProbeGroup
#define HELLO_MAC 0x037466000003ULL

// Only types that a variable or map has reach the loader.
#define EXPORT(kind, name) const kind name *unused_##name __attribute__((unused))
EXPORT(enum, stage);
EXPORT(enum, word);
EXPORT(enum, kind);
EXPORT(enum, limit);
EXPORT(enum, placeholder);
EXPORT(enum, reply);
EXPORT(struct, bank);
EXPORT(struct, port);
EXPORT(struct, block);
EXPORT(struct, shortcut);
EXPORT(struct, entry);
EXPORT(struct, rule);
EXPORT(struct, copies);
EXPORT(struct, capture);

// respect_limits turns an output that would bypass a guest's traffic limit into one that does not, or into a miss.
static __always_inline void respect_limits(struct walk *walk, const struct frame *frame)
{
	bool outputs = walk->verdict == VERDICT_OUTPUT || walk->verdict == VERDICT_OUTPUT_PEER;
	bool skips_qdisc = frame->at_xdp || walk->verdict == VERDICT_OUTPUT_PEER;

	if (!outputs)
		return;
	if (walk->from_guest && is_filtered(frame))
		walk->verdict = VERDICT_MISS;
	else if (walk->to_guest && skips_qdisc && unlikely(is_shaped(frame, walk->arg)))
		walk->verdict = frame->at_xdp ? VERDICT_MISS : VERDICT_OUTPUT;
}

static __always_inline bool is_probe(const struct frame *frame)
{
	return destination_mac(frame) == LLDP_MAC || destination_mac(frame) == PROBE_MAC || destination_mac(frame) == HELLO_MAC;
}

// forward decides a frame's fate, rewrites it to suit, and counts it. After VERDICT_OUTPUT or
// VERDICT_OUTPUT_PEER, *out is the interface to send it on, and *tci the tag that it should have,
// but for its priority. After VERDICT_COPY, *out is what copy_skb takes.
static __always_inline enum verdict forward(const struct frame *frame, __u32 in, __u32 *out, __u32 *tci, bool level0, bool whole)
{
	struct walk walk = {};
	__u64 label;

	if (whole)
		decide(&walk, frame, in, level0);
	else if (unlikely(!cut_short(&walk, frame, in, level0)))
		return VERDICT_UNDECIDED;
	label = walk.key.word[WORD_LABEL] & MAC_BITS;
	if (level0 && settings.sees_qdiscs)
		respect_limits(&walk, frame);
	if (level0 && !whole && unlikely(walk.verdict == VERDICT_MISS))
		return VERDICT_UNDECIDED;
	// Open vSwitch counts the frames that it gets.
	if (level0 && settings.policy_end && walk.head && walk.verdict != VERDICT_MISS)
		tally(walk.head);

	switch (whole ? walk.verdict : VERDICT_OUTPUT) {
	case VERDICT_OUTPUT:
	case VERDICT_OUTPUT_PEER:
		if (unlikely(walk.arg == in)) {
			walk.arg = settings.hairpin_counter;
			goto drop;
		}
		if (unlikely(too_long(frame, walk.bank, whole ? walk.arg ?: in : walk.arg)))
			goto too_long;
		if (level0)
			write_mac(frame->data, label);
		if (level0 && walk.source)
			write_mac(frame->data + ETH_ALEN, walk.source);
		*tci = walk.key.word[WORD_LABEL] >> 48;
		*out = walk.arg ?: in;
		if (settings.record)
			recorded_ifindex = *out;
		count(COUNTER_FORWARDED);
		return frame->at_xdp || walk.verdict == VERDICT_OUTPUT ? VERDICT_OUTPUT : VERDICT_OUTPUT_PEER;
	case VERDICT_ANSWER:
		if (too_long(frame, walk.bank, in))
			goto too_long;
		if (!level0 || !answer(frame, label, walk.arg))
			goto miss;
		count(COUNTER_ANSWERED);
		return VERDICT_ANSWER;
	case VERDICT_DROP:
		goto drop;
	case VERDICT_COPY:
		if (!is_probe(frame) && !too_long(frame, walk.bank, in) && rewrite_for_copies(&walk, frame, level0)) {
			*out = walk.bank_offset + walk.arg;
			count(COUNTER_FORWARDED);
			return VERDICT_COPY;
		}
		__attribute__((fallthrough));
	default:
		// The way to Open vSwitch is as wide as the port, and would lose the frame uncounted.
		if (!too_long(frame, walk.bank, in))
			goto miss;
	}
too_long:
	walk.arg = settings.too_long_counter;
drop:
	if (!is_probe(frame)) {
		drop(frame, walk.arg, level0 ? walk.head : 0);
		return VERDICT_DROP;
	}
miss:
	// The agent's socket lies beyond XDP, and its probes are no traffic.
	if (!is_probe(frame))
		count(COUNTER_MISSED);
	return VERDICT_MISS;
}

int whole_at_tc(struct __sk_buff *skb);
int whole_at_xdp(struct xdp_md *ctx);

static __always_inline int at_tc(struct __sk_buff *skb, bool level0, bool whole)
{
	__u32 needed = skb->len < HEADERS_MAX ? skb->len : HEADERS_MAX;
	struct frame frame = { .length = skb->len, .context = skb };
	enum verdict verdict;
	__u32 out = 0, tci = 0;

	if (level0 && (void *)(long)skb->data + needed > (void *)(long)skb->data_end &&
	    bpf_skb_pull_data(skb, needed))
		return TC_ACT_UNSPEC;
	frame.data = (void *)(long)skb->data;
	frame.end = (void *)(long)skb->data_end;
	if (unlikely(!tag_beside(&frame, skb))) {
		count(COUNTER_MISSED);
		return TC_ACT_UNSPEC;
	}
	verdict = forward(&frame, skb->ingress_ifindex, &out, &tci, level0, whole);
	switch (verdict) {
	case VERDICT_UNDECIDED:
		return whole_at_tc(skb);
	case VERDICT_OUTPUT:
	case VERDICT_OUTPUT_PEER:
		if (settings.tags && !retag_skb(skb, frame.tci, tci))
			return TC_ACT_SHOT;
		// The kernel goes from namespace to namespace without yielding. Should nodes of different
		// generations form a loop, an occasional trip through a queue lets their agents run.
		if (verdict == VERDICT_OUTPUT || ++skb->tc_index % DIRECT_HOPS_MAX == 0)
			return bpf_redirect(out, 0);
		// It judged the frame by its label, as another host's, and will not look again. Only a guest minds.
		if (level0 && skb->pkt_type == PACKET_OTHERHOST)
			bpf_skb_change_type(skb, PACKET_HOST);
		return bpf_redirect_peer(out, 0);
	case VERDICT_COPY:
		return copy_skb(skb, out);
	case VERDICT_ANSWER:
		return bpf_redirect(skb->ingress_ifindex, 0);
	case VERDICT_DROP:
		return TC_ACT_SHOT;
	default:
		// On to the next filter, which feeds the companion port, or to the kernel datapath.
		return TC_ACT_UNSPEC;
	}
}

static __always_inline int at_xdp(struct xdp_md *ctx, bool level0, bool whole)
{
	struct frame frame = { .context = ctx, .at_xdp = true };
	__u32 out = 0, tci = 0;

	frame.data = (void *)(long)ctx->data;
	frame.end = (void *)(long)ctx->data_end;
	frame.length = frame.end - frame.data;
	if (unlikely(!tag_within(&frame))) {
		count(COUNTER_MISSED);
		return XDP_PASS;
	}
	switch (forward(&frame, ctx->ingress_ifindex, &out, &tci, level0, whole)) {
	case VERDICT_UNDECIDED:
		return whole_at_xdp(ctx);
	case VERDICT_OUTPUT:
	case VERDICT_OUTPUT_PEER:
		if (settings.tags && !retag_xdp(ctx, frame.tci, tci))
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

// The whole walk is a function of its own, so that the shortcuts keep all registers. A plain switch has a copy of each
// in which level 0 takes up none.
__noinline int whole_at_tc(struct __sk_buff *skb)
{
	return settings.level0 ? at_tc(skb, true, true) : at_tc(skb, false, true);
}

__noinline int whole_at_xdp(struct xdp_md *ctx)
{
	return settings.level0 ? at_xdp(ctx, true, true) : at_xdp(ctx, false, true);
}

SEC("tc")
int tinyfib_tc(struct __sk_buff *skb)
{
	return settings.level0 ? at_tc(skb, true, false) : at_tc(skb, false, false);
}

// Accepting fragments lets the program attach where frames are larger than a page.
SEC("xdp.frags")
int tinyfib_xdp(struct xdp_md *ctx)
{
	return settings.level0 ? at_xdp(ctx, true, false) : at_xdp(ctx, false, false);
}
