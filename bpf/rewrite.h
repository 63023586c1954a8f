// SPDX-License-Identifier: (GPL-2.0-only OR BSD-2-Clause)
//
// Changes to the frame itself: a new destination MAC, or an ARP or ND request turned into its reply.
#pragma once

#include "parse.h"

#define ALL_NODES_MAC 0x333300000001ULL
#define ND_OPTION_TARGET_MAC 2
#define ND_FLAGS_SOLICITED 0xe0000000
#define ND_FLAGS_DUPLICATE 0xa0000000

static __always_inline void write_mac(__u8 *at, __u64 mac)
{
	*(__be16 *)at = bpf_htons(mac >> 32);
	*(__be32 *)(at + 2) = bpf_htonl(mac);
}

static __always_inline bool answer_arp(const struct frame *frame, __u64 label)
{
	struct arp *arp = (void *)frame->data + ETH_HLEN;
	__be32 target;

	if (!within(frame, arp, sizeof(*arp)))
		return false;
	target = *(__be32 *)arp->target_ip;
	write_mac(arp->target_mac, read_mac(arp->sender_mac));
	*(__be32 *)arp->target_ip = *(__be32 *)arp->sender_ip;
	write_mac(arp->sender_mac, label);
	*(__be32 *)arp->sender_ip = target;
	arp->op = bpf_htons(2);
	return true;
}

static __always_inline bool advertise(const struct frame *frame, __u64 label, enum reply form)
{
	const struct in6_addr all_nodes = { .in6_u.u6_addr8 = { 0xff, 0x02, [15] = 1 } };
	struct ipv6hdr *ip = (void *)frame->data + ETH_HLEN;
	struct nd *nd = (void *)(ip + 1);
	struct nd_option *option = (void *)(nd + 1);
	__u64 sum;

	if (!within(frame, nd, sizeof(*nd)))
		return false;
	ip->daddr = form == REPLY_DUPLICATE ? all_nodes : ip->saddr;
	ip->saddr = nd->target;
	nd->type = ND_ADVERTISEMENT;
	nd->flags = bpf_htonl(form == REPLY_DUPLICATE ? ND_FLAGS_DUPLICATE : ND_FLAGS_SOLICITED);
	nd->checksum = 0;
	sum = ip->payload_len + bpf_htons(IPPROTO_ICMPV6);
	// The addresses and the message lie side by side.
	sum = (__u32)bpf_csum_diff(NULL, 0, (void *)&ip->saddr, 2 * sizeof(ip->saddr) + sizeof(*nd), sum);
	if (bpf_ntohs(ip->payload_len) > sizeof(*nd) && within(frame, option, sizeof(*option))) {
		option->type = ND_OPTION_TARGET_MAC;
		if (option->length == 1)
			write_mac(option->mac, label);
		sum = (__u32)bpf_csum_diff(NULL, 0, (void *)option, sizeof(*option), sum);
	}
	sum = (sum & 0xffff) + (sum >> 16);
	nd->checksum = ~(sum + (sum >> 16));
	return true;
}

// answer tells the sender that the address it asked for is at label. It leaves a frame that is too
// short for that as it is, and returns false.
static __always_inline bool answer(const struct frame *frame, __u64 label, enum reply form)
{
	struct ethhdr *eth = (void *)frame->data;

	if (!(form == REPLY_ARP ? answer_arp(frame, label) : advertise(frame, label, form)))
		return false;
	write_mac(eth->h_dest, form == REPLY_DUPLICATE ? ALL_NODES_MAC : read_mac(eth->h_source));
	write_mac(eth->h_source, label);
	return true;
}
