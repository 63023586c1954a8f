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

#define EXTENSION_HEADERS \
	(1ULL << IPPROTO_HOPOPTS | 1ULL << IPPROTO_ROUTING | 1ULL << IPPROTO_FRAGMENT | 1ULL << IPPROTO_AH | 1ULL << IPPROTO_DSTOPTS)

// No header that the fast path reads or writes ends later than this.
#define HEADERS_MAX 86

struct frame {
	__u8 *data, *end; // the part that can be read directly
	__u32 length; // at XDP, of that part
	void *context; // a struct xdp_md or a struct __sk_buff
	bool at_xdp;
	// The first tag, in the metadata at TC and in the frame at XDP. tci is 0 without one, and else has
	// TAG_PRESENT in place of the drop-eligible bit.
	__u32 tci;
};

// Only policies and the hash of a connection need the destination address.
struct destination {
	__u64 high, low;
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
	return bpf_be64_to_cpu(*(const __be64 *)at);
}

// The compiler would read struct ethhdr, which is packed, byte by byte.
static __always_inline __be16 type_of(const struct frame *frame)
{
	return *(const __be16 *)(frame->data + 2 * ETH_ALEN);
}

static __always_inline __u64 destination_mac(const struct frame *frame)
{
	return read64(frame->data) >> 16;
}

static __always_inline __u64 read_mac(const __u8 *at)
{
	return read32(at) << 16 | bpf_ntohs(*(const __be16 *)(at + 4));
}

static __always_inline __u64 source_mac(const struct frame *frame)
{
	return (read64(frame->data) & 0xffff) << 32 | read32(frame->data + 8);
}

static __always_inline bool reaches(const struct frame *frame, __u32 length)
{
	return likely(length <= frame->length) || (frame->at_xdp && length <= bpf_xdp_get_buff_len(frame->context));
}

static __always_inline void parse_arp(const struct frame *frame, struct key *key)
{
	struct arp *arp = (void *)frame->data + ETH_HLEN;

	if (!within(frame, arp, sizeof(*arp)) || arp->hardware != bpf_htons(1) ||
	    arp->protocol != bpf_htons(ETH_P_IP) || arp->hardware_size != ETH_ALEN || arp->protocol_size != 4)
		return;
	if (bpf_ntohs(arp->op) <= 0xff)
		key->word[WORD_HEADERS] = bpf_ntohs(arp->op) << 16;
	key->word[WORD_SRC_LO] = read32(arp->sender_ip);
	key->word[WORD_TARGET_LO] = read32(arp->target_ip);
}

static __always_inline bool parse_icmpv6(const struct frame *frame, struct key *key, struct nd *nd, __u32 size)
{
	if (size < 8)
		return true;
	if (!within(frame, nd, 8))
		return false;
	key->word[WORD_HEADERS] |= nd->type << 16 | nd->code;
	if ((nd->type != ND_SOLICITATION && nd->type != ND_ADVERTISEMENT) || nd->code || size < sizeof(*nd))
		return true;
	if ((size != sizeof(*nd) && size != sizeof(*nd) + sizeof(struct nd_option)) ||
	    frame->length != ETH_HLEN + sizeof(struct ipv6hdr) + size || !within(frame, nd, sizeof(*nd)))
		return false;
	key->word[WORD_TARGET_HI] = read64(&nd->target);
	key->word[WORD_TARGET_LO] = read64((void *)&nd->target + 8);
	return true;
}

// parse_transport returns false if the header is there but cannot be read directly.
static __always_inline bool parse_transport(const struct frame *frame, struct key *key, __u8 protocol, __u8 *header, __u32 size, bool ipv4)
{
	if (size < 8)
		return true;
	if (unlikely(!within(frame, header, 8)))
		return false;
	if (likely(protocol < 32 && 1U << protocol & (1U << IPPROTO_TCP | 1U << IPPROTO_UDP) && within(frame, header, 20))) {
		// The two come in no order, so masks do for branches. Of their numbers, TCP's is the even one.
		__s64 tcp = (protocol & 1) - 1LL, length = (header[12] >> 4) * 4, malformed = tcp & ((length - 20) | (size - length));

		asm("" : "+r"(tcp), "+r"(malformed)); // or the compiler would bring the branches back
		key->word[WORD_HEADERS] |= (((__u64)header[13] << 40 & tcp) | read32(header)) & ~(malformed >> 63);
	} else if (protocol == IPPROTO_TCP) {
		return size < 20;
	} else if (protocol == IPPROTO_UDP || (protocol == IPPROTO_SCTP && size >= 12)) {
		key->word[WORD_HEADERS] |= read32(header);
	} else if (ipv4 && protocol == IPPROTO_ICMP) {
		key->word[WORD_HEADERS] |= header[0] << 16 | header[1];
	}
	return true;
}

static __always_inline bool parse_ipv4(const struct frame *frame, struct key *key, struct destination *dst)
{
	struct iphdr *ip = (void *)frame->data + ETH_HLEN;
	__u32 total;

	if (unlikely(!within(frame, ip, sizeof(*ip))))
		return false;
	total = bpf_ntohs(ip->tot_len);
	// A length of 0 marks a segmentation offload of more than 64 KiB.
	if (unlikely(ip->ihl > 5 || !total))
		return false;
	if (unlikely(ip->ihl < 5 || total < sizeof(*ip) || !reaches(frame, ETH_HLEN + total)))
		return true;
	key->word[WORD_SRC_LO] = read32(&ip->saddr);
	key->word[WORD_HEADERS] = (__u64)ip->protocol << 32;
	dst->low = read32(&ip->daddr);
	if (unlikely(ip->frag_off & bpf_htons(0x3fff))) {
		key->word[WORD_HEADERS] |= FRAGMENT;
		if (ip->frag_off & bpf_htons(0x1fff)) {
			key->word[WORD_HEADERS] |= LATER_FRAGMENT;
			return true;
		}
	}
	return parse_transport(frame, key, ip->protocol, (void *)(ip + 1), total - sizeof(*ip), true);
}

// is_special reports whether an IPv6 packet with that next header is of another kind than KIND_IPV6.
static __always_inline bool is_special(__u8 next)
{
	return next < 64 && 1ULL << next & (EXTENSION_HEADERS | 1ULL << IPPROTO_ICMPV6);
}

static __always_inline enum kind parse_ipv6(const struct frame *frame, struct key *key, struct destination *dst)
{
	struct ipv6hdr *ip = (void *)frame->data + ETH_HLEN;
	__u32 size;

	// Here too, a length of 0 may mark a large segmentation offload.
	if (unlikely(!within(frame, ip, sizeof(*ip)) || !ip->payload_len))
		return KIND_UNREAD;
	size = bpf_ntohs(ip->payload_len);
	if (unlikely(!reaches(frame, ETH_HLEN + sizeof(*ip) + size)))
		return KIND_IPV6;
	key->word[WORD_SRC_HI] = read64(&ip->saddr);
	key->word[WORD_SRC_LO] = read64((void *)&ip->saddr + 8);
	key->word[WORD_HEADERS] = (__u64)ip->nexthdr << 32;
	dst->high = read64(&ip->daddr);
	dst->low = read64((void *)&ip->daddr + 8);
	if (unlikely(is_special(ip->nexthdr)))
		return ip->nexthdr == IPPROTO_ICMPV6 && parse_icmpv6(frame, key, (void *)(ip + 1), size) ? KIND_OTHER : KIND_UNREAD;
	return parse_transport(frame, key, ip->nexthdr, (void *)(ip + 1), size, false) ? KIND_IPV6 : KIND_UNREAD;
}

// parse fills in the key from the type on. It leaves to Open vSwitch: VLAN tags, 802.3 frames, IPv4
// options, IPv6 extension headers, and neighbour discovery with padding or more than one option.
static __always_inline enum kind parse(const struct frame *frame, struct key *key, struct destination *dst)
{
	__u64 type = bpf_ntohs(type_of(frame));

	if (unlikely(frame->tci))
		return KIND_UNREAD;
	key->word[WORD_SOURCE] |= type << 48;
	if (likely(type == ETH_P_IP))
		return parse_ipv4(frame, key, dst) ? KIND_IPV4 : KIND_UNREAD;
	if (likely(type == ETH_P_IPV6))
		return parse_ipv6(frame, key, dst);
	if (type == ETH_P_ARP)
		parse_arp(frame, key);
	return type < ETH_P_802_3_MIN ? KIND_UNREAD : KIND_OTHER;
}
