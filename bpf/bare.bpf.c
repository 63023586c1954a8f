// SPDX-License-Identifier: (GPL-2.0-only OR BSD-2-Clause)
//
// The least that a forwarder can do, for benchmarks to compare with: one lookup, one redirect.
#include <linux/bpf.h>
#include <linux/pkt_cls.h>

#include <bpf/bpf_helpers.h>

char _license[] SEC("license") = "Dual BSD/GPL";

struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__type(key, __u32);
	__type(value, __u32);
	__uint(max_entries, 2);
} next_hop SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_DEVMAP_HASH);
	__type(key, __u32);
	__type(value, __u32);
	__uint(max_entries, 2);
} next_device SEC(".maps");

SEC("tc")
int bare_tc(struct __sk_buff *skb)
{
	__u32 in = skb->ingress_ifindex;
	__u32 *out = bpf_map_lookup_elem(&next_hop, &in);

	// Going straight into the next namespace is the fastest way over a veth.
	return out ? bpf_redirect_peer(*out, 0) : TC_ACT_SHOT;
}

SEC("xdp.frags")
int bare_xdp(struct xdp_md *ctx)
{
	return bpf_redirect_map(&next_device, ctx->ingress_ifindex, XDP_DROP);
}
