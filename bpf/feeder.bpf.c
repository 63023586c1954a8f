// SPDX-License-Identifier: (GPL-2.0-only OR BSD-2-Clause)
//
// For benchmarks. BPF_PROG_RUN repeats one frame, which the CPU soon knows by heart. A feeder writes the
// next of many frames over it, and then hands over to the program that is measured.
#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/pkt_cls.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

char _license[] SEC("license") = "Dual BSD/GPL";

enum size { FRAME_SIZE = 80, FRAME_COUNT = 16384 };

struct sample {
	__u64 words[FRAME_SIZE / 8];
	__u64 vid; // for TC, which keeps the tag beside the frame
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__type(key, __u32);
	__type(value, struct sample);
	__uint(max_entries, FRAME_COUNT);
} samples SEC(".maps");

#define JUMP                                           \
	struct {                                       \
		__uint(type, BPF_MAP_TYPE_PROG_ARRAY); \
		__type(key, __u32);                    \
		__type(value, __u32);                  \
		__uint(max_entries, 1);                \
	}

JUMP measured_tc SEC(".maps");
JUMP measured_xdp SEC(".maps");

const enum size *unused_size __attribute__((unused));
__u32 position;

static __always_inline const struct sample *next_sample(void)
{
	__u32 index = position++ % FRAME_COUNT;

	return bpf_map_lookup_elem(&samples, &index);
}

static __always_inline void overwrite(__u64 *data, void *end, const struct sample *sample)
{
	if ((void *)data + FRAME_SIZE <= end)
		__builtin_memcpy(data, sample->words, FRAME_SIZE);
}

SEC("tc")
int feed_tc(struct __sk_buff *skb)
{
	const struct sample *sample = next_sample();

	if (!sample)
		return TC_ACT_SHOT;
	bpf_skb_vlan_pop(skb);
	if (sample->vid)
		bpf_skb_vlan_push(skb, bpf_htons(ETH_P_8021Q), sample->vid);
	overwrite((void *)(long)skb->data, (void *)(long)skb->data_end, sample);
	bpf_tail_call(skb, &measured_tc, 0);
	return TC_ACT_SHOT;
}

SEC("xdp.frags")
int feed_xdp(struct xdp_md *ctx)
{
	const struct sample *sample = next_sample();

	// The last run may have added or removed a tag.
	if (!sample || bpf_xdp_adjust_head(ctx, (int)(ctx->data_end - ctx->data) - FRAME_SIZE))
		return XDP_ABORTED;
	overwrite((void *)(long)ctx->data, (void *)(long)ctx->data_end, sample);
	bpf_tail_call(ctx, &measured_xdp, 0);
	return XDP_ABORTED;
}

SEC("tc")
int empty_tc(struct __sk_buff *skb)
{
	return TC_ACT_OK;
}

SEC("xdp.frags")
int empty_xdp(struct xdp_md *ctx)
{
	return XDP_PASS;
}
