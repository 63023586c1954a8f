// SPDX-License-Identifier: (GPL-2.0-only OR BSD-2-Clause)
//
// The rules of one node, as package datapath lays them out. No rule changes while a frame can see it:
// new rules come with a new program and new maps, swapped in at the hook, or in a new bank. So a frame
// sees the old rules or the new, and never a mixture.
#pragma once

#include <stdbool.h>

#include <linux/bpf.h>

#include <bpf/bpf_helpers.h>

// The tables of package flow, in the order that a frame can pass them.
enum stage : __u8 {
	STAGE_FORWARD,
	STAGE_ADMIT,
	STAGE_RESOLVE,
	STAGE_ANSWER,
	STAGE_ROUTE,
	STAGE_HASH,
	STAGE_SPREAD,
	STAGE_FLOW,
	STAGE_DELIVER,
	STAGE_COUNT,
};

// The words of a frame's key. Fields are numbers in host order.
enum word : __u8 {
	WORD_LABEL,   // tag << 48 | destination MAC
	WORD_SOURCE,  // type << 48 | source MAC
	WORD_HEADERS, // fragment << 56 | ARP op << 48 | ICMPv6 type << 40 | protocol << 32 | both ports
	WORD_SRC_LO,
	WORD_SRC_HI,
	WORD_TARGET_LO,
	WORD_TARGET_HI,
	WORD_STATE, // bucket << 32 | network
	WORD_COUNT,
};

#define MAC_BITS 0xffffffffffffULL
#define TAG_PRESENT 0x1000
#define VID_BITS 0xfff

struct key {
	__u64 word[WORD_COUNT];
};

enum verdict : __u8 {
	VERDICT_MISS, // Open vSwitch decides
	VERDICT_DROP,
	VERDICT_GOTO,
	VERDICT_OUTPUT,
	VERDICT_OUTPUT_PEER, // past a veth, straight into the namespace of its other end
	VERDICT_ANSWER,
	VERDICT_PAIRS, // the rest of the table is in the map of pairs
};

enum reply : __u8 {
	REPLY_ARP,
	REPLY_SOLICITED,
	REPLY_DUPLICATE,
};

// A rule's actions: word[n] = word[n] & ~mask | value for two of the words, then the verdict.
struct action {
	__u64 label_value, label_mask;
	__u64 state_value, state_mask;
	__u64 source; // if not 0, the new source MAC
	__u32 arg; // by verdict: the counter of the reason, the stage, the ifindex (0 for the one it came in on) or the reply
	__u32 used; // in the flow table, the epoch of the last frame
	__u16 buckets; // if not 0, hash the connection to a bucket below this
	__u16 priority; // in the map of pairs
	__u8 shift; // of the VID, to the right
	bool advertise;
	enum verdict verdict;
};

struct rule {
	struct action action; // first, or clang adds its offset to a pointer that may be null
	struct {
		__u64 value, mask;
	} test[WORD_COUNT];
};

// A run of rules, in order of priority. It ends with one that matches everything.
struct span {
	__u32 first, count;
};

// A port has its own copy of the tables that mostly tell ports apart.
struct port {
	struct span forward, admit;
};

struct mac_key {
	__u64 mac;
	__u32 stage;
	__u32 scope; // the network, the bucket or 0, by stage
};

// Rules on the two MACs are hashed by tuple, which is a pair of masks. A lookup probes each tuple that
// could still hold a better rule, so its cost does not depend on the number of rules.
enum limit { TUPLES_MAX = 8, BANKS = 4 };

#define GATE_TUPLE 0xffULL // the flow table

struct tuple {
	__u64 src_mask, dst_mask;
	__u16 best; // the highest priority of its rules; the tuples are in this order
};

struct pair_key {
	__u64 src, dst; // src is bank << 56 | tuple << 48 | MAC
};

struct bank {
	struct tuple tuples[TUPLES_MAX];
	__u64 gate_mask;
	__u32 tuple_count;
};

struct bank banks[BANKS];
volatile __u32 current_bank;
__u32 epoch;

struct question_key {
	__u64 target_lo, target_hi, headers;
	__u32 network, type;
};

// The counters of drops follow these, at COUNTER_REASONS + flow.Reason.
enum counter : __u32 {
	COUNTER_FORWARDED,
	COUNTER_ANSWERED,
	COUNTER_MISSED,
	COUNTER_REASONS = 8,
	COUNTER_COUNT = 64,
};

// The verifier takes these as constants, so it follows no loop further than the node's longest
// table, and drops level 0 from a switch's program altogether.
struct settings {
	struct span spans[STAGE_COUNT];
	__u64 deliver_mask;
	__u32 longest_label_scan, longest_full_scan;
	enum counter hairpin_counter, no_rule_counter;
	bool level0, pairs, tags;
	bool record; // for tests: BPF_PROG_RUN does not say where a redirect would go
};

volatile const struct settings settings;
__u32 recorded_ifindex;

#define MAP(kind, key_type, value_type, entries) \
	struct {                                 \
		__uint(type, kind);              \
		__type(key, key_type);           \
		__type(value, value_type);       \
		__uint(max_entries, entries);    \
	}

// The loader sizes all but the counters to fit.
MAP(BPF_MAP_TYPE_HASH, __u32, struct port, 1) ports SEC(".maps");
MAP(BPF_MAP_TYPE_ARRAY, __u32, struct rule, 1) rules SEC(".maps");
MAP(BPF_MAP_TYPE_HASH, struct mac_key, struct action, 1) macs SEC(".maps");
MAP(BPF_MAP_TYPE_HASH, struct question_key, struct action, 1) questions SEC(".maps");
MAP(BPF_MAP_TYPE_HASH, struct pair_key, struct action, 1) pairs SEC(".maps");
MAP(BPF_MAP_TYPE_PERCPU_ARRAY, enum counter, __u64, COUNTER_COUNT) counters SEC(".maps");

static __always_inline void count(__u32 which)
{
	__u64 *frames = bpf_map_lookup_elem(&counters, &which);

	if (frames)
		++*frames;
}
