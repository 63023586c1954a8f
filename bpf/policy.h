// SPDX-License-Identifier: (GPL-2.0-only OR BSD-2-Clause)
//
// The policy classifier. Package classifier builds its image, and describes it.
#pragma once

#include "tables.h"

REGION(policy);
REGION(tallies); // frames by CPU and rank

enum family : __u32 { FAMILY_IPV4, FAMILY_IPV6, FAMILY_OTHER, FAMILY_COUNT };

enum field { FIELD_SRC, FIELD_DST, FIELD_SRC_PORT, FIELD_DST_PORT, FIELD_PROTOCOL, FIELD_FLAGS, FIELD_COUNT };

// An entry is a head and the fields of its sub-table. It is read as if it had all fields, and what comes of
// the others is masked away: that is quicker than a branch that the CPU cannot foresee.
struct subtable {
	__u64 has[FIELD_COUNT]; // all ones or 0
	__u8 offset[FIELD_COUNT];
	__u8 size;
};

// Fields lie side by side, without the padding that C would give them.
struct prefix4 {
	__u32 address;
	__u8 free; // the number of bits at the end that are not tested
};

struct prefix6 {
	__u64 address[2];
	__u8 free[2];
};

struct range {
	__u16 first, last;
};

struct masked {
	__u8 value, mask;
};

// A head is rank << 6 | sub-table << 3 | last of its leaf << 2 | outcome. The lowest that matches wins.
enum outcome : __u32 { OUTCOME_MISS, OUTCOME_ALLOW, OUTCOME_DENY, OUTCOME_OPAQUE };

#define HEAD_OUTCOME 3
#define HEAD_LAST 4
#define HEAD_SUBTABLE_SHIFT 3
#define SUBTABLES_MAX 8
#define HEAD_RANK_SHIFT 6

// A cell is offset << 9 | leads to a node << 8 | a bit for each key that falls in it.
#define CELL_NODE 0x100
#define CELL_OFFSET_SHIFT 9
#define CELL_UNIT 4

struct root {
	__u32 node, subtables;
	__u32 otherwise; // the head that wins where no entry matches
};

struct node {
	__u64 multiplier, headers_mask;
	__u32 next; // the node to go on with when all below this one is done
	__u32 best, best_ahead; // the lowest head below it, and that of all that is left to search
	__u32 cells; // their offset << 6 | how far to shift a hash
	__u64 address_masks[]; // one word for IPv4, four for IPv6
};

struct search {
	__u64 addresses[4]; // IPv4's two share the first word
	__u64 headers;
	__u32 subtables, node, entry, found;
};

// A step of a search visits a node, tries an entry, or both. A search that would take more is left to Open vSwitch.
#define STEPS_PER_CALL 16
#define CALLS_MAX 256

#define POLICY_MIX 0x9e3779b97f4a7c15ULL

// in_policy is NULL for no offset that the image holds, but the verifier cannot know that.
static __always_inline const void *in_policy(__u64 offset)
{
	// Else the compiler tests a 32-bit copy, from which Linux 6.1 learns nothing of the offset itself.
	asm("" : "+r"(offset));
	return likely(offset <= settings.policy_end) ? start(&policy) + offset : NULL;
}

// beyond returns the bits of a word above its lowest free ones, which may be all 64.
static __always_inline __u64 beyond(__u64 word, __u8 free)
{
	return word >> (free >> 1) >> ((free + 1) >> 1);
}

static __always_inline __u64 outside_prefix(const void *field, const struct search *search, enum field which, bool ipv6)
{
	const struct prefix4 *short_one = field;
	const struct prefix6 *long_one = field;

	if (!ipv6)
		return (__u64)(short_one->address ^ (__u32)(search->addresses[0] >> (which == FIELD_SRC ? 32 : 0))) >> short_one->free;
	return beyond(long_one->address[0] ^ search->addresses[2 * which], long_one->free[0]) |
	       beyond(long_one->address[1] ^ search->addresses[2 * which + 1], long_one->free[1]);
}

static __always_inline __u64 outside_range(const struct range *range, __u64 port)
{
	return ((port - range->first) | (range->last - port)) >> 63;
}

static __always_inline __u64 outside_mask(const struct masked *masked, __u64 octet)
{
	return (octet ^ masked->value) & masked->mask;
}

// try_entry moves on to the leaf's next entry, unless this one settles it.
static __always_inline bool try_entry(struct search *search, bool ipv6)
{
	const void *entry = in_policy(search->entry);
	const struct subtable *table;
	__u64 headers = search->headers, outside;
	__u32 head;

	if (!entry)
		return false;
	head = *(const __u32 *)entry;
	table = in_policy(search->subtables + (head >> HEAD_SUBTABLE_SHIFT) % SUBTABLES_MAX * sizeof(*table));
	if (!table)
		return false;
#define FIELD(name) (entry + table->offset[name])
	outside = outside_prefix(FIELD(FIELD_SRC), search, FIELD_SRC, ipv6) & table->has[FIELD_SRC];
	outside |= outside_prefix(FIELD(FIELD_DST), search, FIELD_DST, ipv6) & table->has[FIELD_DST];
	outside |= outside_range(FIELD(FIELD_SRC_PORT), (__u16)(headers >> 16)) & table->has[FIELD_SRC_PORT];
	outside |= outside_range(FIELD(FIELD_DST_PORT), (__u16)headers) & table->has[FIELD_DST_PORT];
	outside |= outside_mask(FIELD(FIELD_PROTOCOL), headers >> 32) & table->has[FIELD_PROTOCOL];
	outside |= outside_mask(FIELD(FIELD_FLAGS), headers >> 40) & table->has[FIELD_FLAGS];
	if (!outside && head < search->found)
		search->found = head;
	search->entry = head & HEAD_LAST || head >= search->found ? 0 : search->entry + table->size;
	return true;
}

// visit goes down to what a node has for the frame, or else on to the next.
static __always_inline bool visit(struct search *search, bool ipv6)
{
	const struct node *node = in_policy(search->node);
	const __u32 *cell;
	__u64 hash = 0;

	if (!node)
		return false;
	if (node->best >= search->found) {
		search->node = node->best_ahead < search->found ? node->next : 0;
		return true;
	}
	search->node = node->next;
#pragma unroll
	for (int w = 0; w < (ipv6 ? 4 : 1); w++)
		hash = (hash ^ hash >> 32 ^ (search->addresses[w] & node->address_masks[w])) * POLICY_MIX;
	hash = (hash ^ hash >> 32 ^ (search->headers & node->headers_mask)) * node->multiplier >> (node->cells & 63);
	cell = in_policy((node->cells >> 6) + (hash >> 3) * sizeof(*cell));
	if (!cell)
		return false;
	if (!(*cell >> (hash & 7) & 1))
		return true;
	if (*cell & CELL_NODE)
		search->node = (*cell >> CELL_OFFSET_SHIFT) * CELL_UNIT;
	else
		search->entry = (*cell >> CELL_OFFSET_SHIFT) * CELL_UNIT;
	return true;
}

// advance takes some steps, and returns whether the search is done.
static __always_inline bool advance(struct search *search, bool ipv6)
{
#pragma nounroll
	for (int step = 0; step < STEPS_PER_CALL; step++) {
		if (!search->entry && !search->node)
			return true;
		if ((!search->entry && !visit(search, ipv6)) || (search->entry && !try_entry(search, ipv6)))
			break;
	}
	return false;
}

// These are global, so that the verifier follows each loop once.
__noinline int advance_ipv4(struct search *search)
{
	return !search || advance(search, false);
}

__noinline int advance_ipv6(struct search *search)
{
	return !search || advance(search, true);
}

__noinline int finish(struct search *search, enum family family)
{
	for (int calls = 1; calls < CALLS_MAX; calls++)
		if (family == FAMILY_IPV6 ? advance_ipv6(search) : advance_ipv4(search))
			return true;
	return false;
}

// classify takes a search that has the frame's fields, and leaves in it the head that wins.
static __always_inline enum outcome classify(struct search *search, __u64 roots, enum family family)
{
	const struct root *root = in_policy(roots + family * sizeof(*root));

	if (!root)
		return OUTCOME_MISS;
	search->node = root->node;
	search->subtables = root->subtables;
	search->found = root->otherwise;
	if (!(family == FAMILY_IPV6 ? advance_ipv6(search) : advance_ipv4(search)) && !finish(search, family))
		return OUTCOME_MISS;
	return search->found & HEAD_OUTCOME;
}

// counter_of returns the name under which the planner knows a head's rule. Those are the last row of the tallies.
static __always_inline __u64 counter_of(__u32 head)
{
	__u64 rank = head >> HEAD_RANK_SHIFT;

	asm("" : "+r"(rank)); // as in in_policy
	if (!settings.policy_end || rank >= settings.ranks)
		return 0;
	return ((__u64 *)start(&tallies))[rank + settings.tallies + settings.ranks];
}

static __always_inline void tally(__u32 head)
{
	__u64 index = (__u64)bpf_get_smp_processor_id() * settings.ranks + (head >> HEAD_RANK_SHIFT);

	if (index < settings.tallies)
		++((__u64 *)start(&tallies))[index];
}
