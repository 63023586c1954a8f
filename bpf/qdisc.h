// SPDX-License-Identifier: (GPL-2.0-only OR BSD-2-Clause)
//
// Traffic limits on a guest's port. XDP and TCX run ahead of its ingress filters, and XDP and bpf_redirect_peer send past its
// qdisc. The agent hears of a new limit only after frames have passed, so the program looks at the interface itself.
// That needs Linux 6.6 and its BTF, which settings.sees_qdiscs stands for.
#pragma once

#include "parse.h"

#include <bpf/bpf_core_read.h>

// The members of the kernel's types that are read here. The loader finds their offsets.
#pragma clang attribute push(__attribute__((preserve_access_index)), apply_to = record)
struct hlist_node { struct hlist_node *next; };
struct hlist_head { struct hlist_node *first; };
struct net { struct hlist_head *dev_index_head; };
struct Qdisc { __u32 handle; };
struct tcf_proto { struct tcf_proto *next; __u32 prio; };
struct mini_Qdisc { struct tcf_proto *filter_list; };
struct bpf_mprog_bundle { int unread; };
struct bpf_mprog_entry { struct bpf_mprog_bundle *parent; };
struct tcx_entry { struct mini_Qdisc *miniq; struct bpf_mprog_bundle bundle; };
typedef struct { struct net *net; } possible_net_t;
struct net_device {
	int ifindex;
	struct hlist_node index_hlist;
	possible_net_t nd_net;
	struct Qdisc *qdisc;
	struct netdev_queue *ingress_queue; // NULL until the interface gets an ingress or clsact qdisc
	struct bpf_mprog_entry *tcx_ingress, *tcx_egress;
};
struct sk_buff { struct net_device *dev; };
struct xdp_rxq_info { struct net_device *dev; };
struct xdp_buff { struct xdp_rxq_info *rxq; };
#pragma clang attribute pop

// The verifier turns a call of either into a move.
void *bpf_cast_to_kern_ctx(void *context) __ksym;
void *bpf_rdonly_cast(const void *pointer, __u32 type) __ksym;

#define cast(pointer, type) ((type *)bpf_rdonly_cast(pointer, bpf_core_type_id_kernel(type)))
#define enclosing(pointer, type, member) cast((void *)(pointer) - __builtin_preserve_field_info(((type *)0)->member, BPF_FIELD_BYTE_OFFSET), type)

#define NETDEV_HASHENTRIES 256
#define CHAIN_MAX 16

// The priorities of package tc's filters.
#define OWN_PRIORITY_FIRST 68
#define OWN_PRIORITIES 4

static __always_inline struct net_device *arrived_on(const struct frame *frame)
{
	void *context = bpf_cast_to_kern_ctx(frame->context);

	return frame->at_xdp ? ((struct xdp_buff *)context)->rxq->dev : ((struct sk_buff *)context)->dev;
}

// A read through a NULL pointer gives 0 here, so an interface without filters has an empty list.
static __always_inline bool has_others_filters(const struct bpf_mprog_entry *hook)
{
	const struct tcf_proto *filter = enclosing(hook->parent, struct tcx_entry, bundle)->miniq->filter_list;

	for (int i = 0; i < OWN_PRIORITIES && filter; i++, filter = filter->next) {
		if ((filter->prio >> 16) - OWN_PRIORITY_FIRST >= OWN_PRIORITIES)
			return true;
	}
	return filter;
}

// is_filtered reports whether the frame has yet to pass someone's ingress filters.
static __always_inline bool is_filtered(const struct frame *frame)
{
	const struct net_device *device = arrived_on(frame);

	return unlikely(device->ingress_queue) && has_others_filters(device->tcx_ingress);
}

// is_shaped reports whether someone has given an interface a root qdisc, or an egress filter. No helper finds an
// interface, so this looks in its namespace's hash table.
static __always_inline bool is_shaped(const struct frame *frame, __u32 ifindex)
{
	const struct hlist_head *heads = arrived_on(frame)->nd_net.net->dev_index_head;
	const struct hlist_node *node = cast((void *)heads + ifindex % NETDEV_HASHENTRIES * sizeof(void *), struct hlist_head)->first;

#pragma nounroll
	for (int i = 0; i < CHAIN_MAX && node; i++, node = node->next) {
		const struct net_device *device = enclosing(node, struct net_device, index_hlist);

		// The kernel's own qdiscs have no handle.
		if (likely(device->ifindex == ifindex))
			return device->qdisc->handle || (unlikely(device->ingress_queue) && has_others_filters(device->tcx_egress));
	}
	return false;
}
