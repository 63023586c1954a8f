// SPDX-License-Identifier: (GPL-2.0-only OR BSD-2-Clause)
//
// The rules of one node, as package datapath lays them out: an image whose parts refer to each other by
// offset. It is plain memory, as a call to one of the kernel's hash maps costs more than a whole hop does
// here. A new image is written to an idle bank, which then becomes the current one in one store. So a
// frame sees the old rules or the new, and never a mixture.
#pragma once

#include <stdbool.h>

#include <linux/bpf.h>

#include <bpf/bpf_helpers.h>

#define likely(condition) __builtin_expect(!!(condition), 1)
#define unlikely(condition) __builtin_expect(!!(condition), 0)

// The tables of package flow that the fast path runs, in the order of their declarations. A test holds the two equal.
enum stage : __u8 {
	STAGE_FORWARD,
	STAGE_ADMIT,
	STAGE_POLICY,
	STAGE_RESOLVE,
	STAGE_ANSWER,
	STAGE_ROUTE,
	STAGE_HASH,
	STAGE_SPREAD,
	STAGE_DEPART,
	STAGE_SENDER,
	STAGE_DELIVER,
	STAGE_FLOW,
	STAGE_COUNT,
};

// The words of a frame's key. Fields are numbers in host order. An ICMP type and an ARP operation stand
// in for the source port, and an ICMP code for the destination port.
enum word : __u8 {
	WORD_SOURCE,  // type << 48 | source MAC
	WORD_HEADERS, // later << 49 | fragment << 48 | TCP flags << 40 | protocol << 32 | both ports
	WORD_SRC_LO,
	WORD_SRC_HI,
	WORD_TARGET_LO,
	WORD_TARGET_HI,
	WORD_STATE, // bucket << 32 | network
	WORD_LABEL, // tag << 48 | destination MAC
	WORD_COUNT,
};

#define MAC_BITS 0xffffffffffffULL
#define TAG_PRESENT 0x1000ULL
#define VID_BITS 0xfffULL
#define FRAGMENT (1ULL << 48)
#define LATER_FRAGMENT (1ULL << 49)

struct key {
	__u64 word[WORD_COUNT];
};

enum kind : __u8 {
	KIND_IPV4,
	KIND_IPV6, // but for ICMPv6
	KIND_OTHER,
	KIND_UNREAD, // left to Open vSwitch
};

enum verdict : __u8 {
	VERDICT_MISS, // Open vSwitch decides
	VERDICT_DROP,
	VERDICT_OUTPUT,
	VERDICT_OUTPUT_PEER, // past a veth, straight into the namespace of its other end
	VERDICT_ANSWER,
	VERDICT_COPY, // to several ports
	VERDICT_UNDECIDED, // by a shortcut
	VERDICT_GOTO, // plus the stage
};

enum reply : __u8 {
	REPLY_ARP,
	REPLY_SOLICITED,
	REPLY_DUPLICATE,
};

enum limit {
	BANKS = 4,
	// An offset is masked to stay within its bank, and what lies there may be this long.
	OVERHANG = 48 << 10,
	LIST_MAX = 64,
	BLOCK_RULES = 64,
	BLOCKS_MAX = 8,
	TUPLES_MAX = 8,
	COPIES_MAX = 256,
	SNAP_LENGTH = 256,
};

// A rule's actions: word[n] = word[n] & keep | value for two of the words, then the verdict.
struct action {
	__u64 label_value, label_keep;
	__u64 state_value, state_keep;
	__u64 source; // if not 0, the new source MAC
	// By verdict: the counter of the reason, the ifindex (0 for the one it came in on), the reply, or the
	// offset of a policy or of copies.
	__u32 arg;
	__u32 priority; // in STAGE_FORWARD, one more than the rule's
	__u16 buckets; // if not 0, hash the connection to a bucket below this
	__u8 shift; // of the VID, to the right
	bool advertise;
	bool to_guest; // if set, the output must look for a traffic limit
	enum verdict verdict;
};

struct copies {
	__u64 source; // if not 0, the new source MAC
	// A frame from another source MAC goes to Open vSwitch. Testing that here spares all other frames.
	__u64 from, from_mask;
	__u32 ifindexes, count;
};

// A list holds rules on any words, in order of priority. It ends with one that matches everything.
struct rule {
	__u32 action;
	struct {
		__u64 value, mask;
	} test[WORD_COUNT];
};

// A block holds rules on the tag and the two MACs, and finds the first that matches without a branch.
// Each window is eight bits of the frame, and has for each of their values the set of rules that allow it.
// The sets follow the block, the label's windows first.
struct block {
	__u32 next;
	__u8 label_windows, source_windows;
	__u8 label_shifts[8], source_shifts[6];
	__u32 actions[BLOCK_RULES]; // by the place of the rule's bit in a de Bruijn sequence
} __attribute__((aligned(8)));

// An exit is the action of a rule that only sends a frame on: tci = (VID >> shift | TAG_PRESENT) & keep | value.
// That of any other rule has no ifindex.
struct exit {
	__u32 ifindex;
	__u16 tag_keep, tag_value;
	__u8 shift;
	enum verdict verdict;
} __attribute__((aligned(16)));

// A shortcut is a block for all of a switch's untagged frames, or all tagged ones. Its windows are whole bytes of the
// frame, in a fixed order. The sets follow: the tag's two, and then the MACs'.
struct shortcut {
	struct exit exits[BLOCK_RULES];
	__u32 mac_windows;
};

// A table holds rules that test the same bits, under a perfect hash: a key's hash picks a seed, and the
// two give the only entry that can have the key.
struct entry {
	__u64 key[3];
	__u32 action;
	__u32 used; // in STAGE_FLOW, the epoch of the last frame
};

struct table {
	__u64 multiplier, label_mask, source_mask;
	__u32 seeds, entries;
	__u32 rest; // the list or block of the stage's other rules
	__u32 best; // the highest priority of its rules
	__u8 seed_shift, entry_shift;
};

// A port has its own copy of the tables that mostly tell ports apart. Its shortcuts are 0 where there are none.
struct port {
	__u32 ifindex;
	__u32 forward; // a block
	__u32 admit[KIND_UNREAD]; // lists
	// Where STAGE_FORWARD sends every untagged frame on to, if it does no more than that.
	enum verdict next;
	bool guest; // if set, its frames must look for a traffic limit
	// The actions of STAGE_ADMIT, for frames that come from these addresses, which are as on the wire.
	__u32 own[KIND_OTHER];
	__u16 mac_high;
	__u32 mac_low, ipv4;
	__u64 ipv6[2];
};

// The image begins with this.
struct bank {
	struct action miss; // so that offset 0 can stand for no rule
	__u64 port_multiplier; // leaves no two interfaces in one place
	__u32 ports, port_mask;
	__u32 forward; // without level 0, no rule tells ports apart, and this is the block of all
	__u32 fits_all; // a frame of this length need not be checked against any MTU
	__u32 shortcuts[2]; // the same; for frames without a tag and with one, or 0
	struct table stages[STAGE_COUNT];
	// The rules of STAGE_FORWARD whose masks are common, in the order of their best. Their number, and
	// so the cost of a lookup, does not grow with that of the rules.
	struct table tuples[TUPLES_MAX];
};

// The counters of drops follow these, at COUNTER_REASONS + flow.Reason.
enum counter : __u32 {
	COUNTER_FORWARDED,
	COUNTER_ANSWERED,
	COUNTER_MISSED,
	COUNTER_REASONS = 8,
	COUNTER_COUNT = 64,
};

// The verifier takes these as constants, and drops from the program what the node has no use for.
struct settings {
	__u32 policy_end; // 0 without a policy
	__u32 ranks, tallies;
	enum counter hairpin_counter, denied_counter, opaque_counter, too_long_counter;
	bool level0, tags, sees_qdiscs;
	bool learning; // the fabric has plain switches
	bool record; // for tests: BPF_PROG_RUN does not say where a redirect would go
};

volatile const struct settings settings;
volatile __u32 current_bank; // an offset
__u32 epoch;
__u32 recorded_ifindex;

// The loader puts a map of the right size in place of such a section.
#define REGION(name) __u64 name SEC(".data." #name)

REGION(banks);

// start hides from the compiler how small a region seems to be.
static __always_inline void *start(void *region)
{
	asm("" : "+r"(region));
	return region;
}

// Masks show the verifier that offsets stay within the banks. They depend on the banks' size, so the loader
// writes them over these numbers in the instructions: reading a setting each time costs a hop a tenth.
enum placeholder { MASK_OF_BANK = 0x7a5e0001, MASK_WITHIN_BANK };

static __always_inline struct bank *bank_at(__u64 offset)
{
	asm("%0 &= %1" : "+r"(offset) : "i"(MASK_OF_BANK));
	return start(&banks) + offset;
}

static __always_inline void *at(const struct bank *bank, __u64 offset)
{
	asm("%0 &= %1" : "+r"(offset) : "i"(MASK_WITHIN_BANK));
	return (void *)bank + offset;
}

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__type(key, enum counter);
	__type(value, __u64);
	__uint(max_entries, COUNTER_COUNT);
} counters SEC(".maps");

static __always_inline void count(__u32 which)
{
	__u64 *frames = bpf_map_lookup_elem(&counters, &which);

	if (frames)
		++*frames;
}
