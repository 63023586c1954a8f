// SPDX-License-Identifier: (GPL-2.0-only OR BSD-2-Clause)
//
// From a frame to its key. A field of a malformed header stays zero, as in package flow.
#pragma once

#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/ip.h>
#include <linux/ipv6.h>

#include <bpf/bpf_endian.h>

#include "tables.h"

#define ND_SOLICITATION 135
#define ND_ADVERTISEMENT 136

// No header that the fast path reads or writes ends later than this.
#define HEADERS_MAX 86

struct frame {
	__u8 *data, *end; // the part that can be read directly
	__u32 length;
	// The first tag, in the metadata at TC and in the frame at XDP. tci is 0 without one, and else has
	// TAG_PRESENT in place of the drop-eligible bit.
	__u16 tci;
	bool odd_tag; // it is not plain 802.1Q
};

struct arp {
	__be16 hardware, protocol;
	__u8 hardware_size, protocol_size;
	__be16 op;
	__u8 sender_mac[ETH_ALEN], sender_ip[4];
	__u8 target_mac[ETH_ALEN], target_ip[4];
};

struct nd {
	__u8 type, code;
	__sum16 checksum;
	__be32 flags;
	struct in6_addr target;
};

struct nd_option {
	__u8 type, length;
	__u8 mac[ETH_ALEN];
};

#define within(frame, pointer, size) ((__u8 *)(pointer) + (size) <= (frame)->end)

static __always_inline __u64 read32(const void *at)
{
	return bpf_ntohl(*(const __be32 *)at);
}

static __always_inline __u64 read64(const void *at)
{
	return read32(at) << 32 | read32(at + 4);
}

static __always_inline __u64 read_mac(const __u8 *at)
{
	return (__u64)bpf_ntohs(*(const __be16 *)at) << 32 | read32(at + 2);
}

static __always_inline bool parse_arp(const struct frame *frame, struct key *key)
{
	struct arp *arp = (void *)frame->data + ETH_HLEN;

	if (!within(frame, arp, sizeof(*arp)) || arp->hardware != bpf_htons(1) ||
	    arp->protocol != bpf_htons(ETH_P_IP) || arp->hardware_size != ETH_ALEN || arp->protocol_size != 4)
		return true;
	if (bpf_ntohs(arp->op) <= 0xff)
		key->word[WORD_HEADERS] = (__u64)bpf_ntohs(arp->op) << 48;
	key->word[WORD_TARGET_LO] = read32(arp->target_ip);
	return true;
}

static __always_inline bool parse_icmpv6(const struct frame *frame, struct key *key, struct nd *nd, __u32 size)
{
	if (size < 8 || !within(frame, nd, 8))
		return true;
	key->word[WORD_HEADERS] |= (__u64)nd->type << 40;
	if ((nd->type != ND_SOLICITATION && nd->type != ND_ADVERTISEMENT) || nd->code || size < sizeof(*nd))
		return true;
	if ((size != sizeof(*nd) && size != sizeof(*nd) + sizeof(struct nd_option)) ||
	    frame->length != ETH_HLEN + sizeof(struct ipv6hdr) + size || !within(frame, nd, sizeof(*nd)))
		return false;
	key->word[WORD_TARGET_HI] = read64(&nd->target);
	key->word[WORD_TARGET_LO] = read64((void *)&nd->target + 8);
	return true;
}

static __always_inline void parse_ports(const struct frame *frame, struct key *key, __u8 protocol, __u8 *header, __u32 size)
{
	if (protocol == IPPROTO_TCP) {
		if (size < 20 || !within(frame, header, 20) || header[12] >> 4 < 5 || (__u32)(header[12] >> 4) * 4 > size)
			return;
	} else if (protocol != IPPROTO_UDP || size < 8 || !within(frame, header, 8)) {
		return;
	}
	key->word[WORD_HEADERS] |= read32(header);
}

static __always_inline bool parse_ipv4(const struct frame *frame, struct key *key, __u8 *last_octet)
{
	struct iphdr *ip = (void *)frame->data + ETH_HLEN;
	__u32 total;

	if (!within(frame, ip, sizeof(*ip)))
		return true;
	total = bpf_ntohs(ip->tot_len);
	// A length of 0 marks a segmentation offload of more than 64 KiB.
	if (ip->ihl > 5 || !total)
		return false;
	if (ip->ihl < 5 || total < sizeof(*ip) || total > frame->length - ETH_HLEN)
		return true;
	key->word[WORD_SRC_LO] = read32(&ip->saddr);
	key->word[WORD_HEADERS] = (__u64)ip->protocol << 32;
	*last_octet = read32(&ip->daddr);
	if (ip->frag_off & bpf_htons(0x3fff))
		key->word[WORD_HEADERS] |= 1ULL << 56;
	else
		parse_ports(frame, key, ip->protocol, (void *)(ip + 1), total - sizeof(*ip));
	return true;
}

static __always_inline bool parse_ipv6(const struct frame *frame, struct key *key, __u8 *last_octet)
{
	struct ipv6hdr *ip = (void *)frame->data + ETH_HLEN;
	__u32 size;

	if (!within(frame, ip, sizeof(*ip)))
		return true;
	size = bpf_ntohs(ip->payload_len);
	if (size > frame->length - ETH_HLEN - sizeof(*ip))
		return true;
	key->word[WORD_SRC_HI] = read64(&ip->saddr);
	key->word[WORD_SRC_LO] = read64((void *)&ip->saddr + 8);
	key->word[WORD_HEADERS] = (__u64)ip->nexthdr << 32;
	*last_octet = ip->daddr.in6_u.u6_addr8[15];
	switch (ip->nexthdr) {
	case IPPROTO_HOPOPTS:
	case IPPROTO_ROUTING:
	case IPPROTO_FRAGMENT:
	case IPPROTO_AH:
	case IPPROTO_DSTOPTS:
		return false;
	case IPPROTO_ICMPV6:
		return parse_icmpv6(frame, key, (void *)(ip + 1), size);
	}
	parse_ports(frame, key, ip->nexthdr, (void *)(ip + 1), size);
	return true;
}

// parse fills in all of the key but the label, and the last octet of the destination address. It
// returns false for what it leaves to Open vSwitch: VLAN tags, 802.3 frames, IPv4 options, IPv6
// extension headers, and neighbour discovery with padding or more than one option.
static __always_inline bool parse(const struct frame *frame, struct key *key, __u8 *last_octet)
{
	struct ethhdr *eth = (void *)frame->data;
	__u64 type = bpf_ntohs(eth->h_proto);

	if (frame->tci || type < ETH_P_802_3_MIN)
		return false;
	key->word[WORD_SOURCE] = type << 48 | read_mac(eth->h_source);
	switch (type) {
	case ETH_P_IP:
		return parse_ipv4(frame, key, last_octet);
	case ETH_P_IPV6:
		return parse_ipv6(frame, key, last_octet);
	case ETH_P_ARP:
		return parse_arp(frame, key);
	}
	return true;
}
