// SPDX-License-Identifier: (GPL-2.0-only OR BSD-2-Clause)
//
// The walk through the tables. It changes only the key, so a miss in any table hands Open vSwitch
// the frame as it came.
#pragma once

#include "parse.h"

#define NO_RULE 0xffffffff

static __always_inline __u32 scan(const struct key *key, __u32 first, __u32 count, __u32 longest, int words)
{
	for (__u32 i = 0; i < longest; i++) {
		__u32 index = first + i;
		struct rule *rule = bpf_map_lookup_elem(&rules, &index);
		__u64 differs = 0;

		// Merged with the loop's own test, this one would hide the bound from the verifier.
		if (!rule || i >= count)
			break;
#pragma unroll
		for (int w = 0; w < words; w++)
			differs |= (key->word[w] & rule->test[w].mask) ^ rule->test[w].value;
		if (!differs)
			return first + i;
	}
	return NO_RULE;
}

// The two scans are global functions so that the verifier checks each loop once, not once for
// every way of reaching it.
__noinline __u32 scan_labels(const struct key *key, __u32 first, __u32 count)
{
	return key ? scan(key, first, count, settings.longest_label_scan, WORD_LABEL + 1) : NO_RULE;
}

__noinline __u32 scan_keys(const struct key *key, __u32 first, __u32 count)
{
	return key ? scan(key, first, count, settings.longest_full_scan, WORD_COUNT) : NO_RULE;
}

static __always_inline const struct action *action_at(__u32 index)
{
	struct rule *rule = bpf_map_lookup_elem(&rules, &index);

	return rule ? &rule->action : NULL;
}

static __always_inline const struct action *by_key(const struct key *key, volatile const struct span *span)
{
	return action_at(scan_keys(key, span->first, span->count));
}

static __always_inline const struct action *by_label(const struct key *key, volatile const struct span *span)
{
	return action_at(scan_labels(key, span->first, span->count));
}

static __always_inline const struct action *by_mac(const struct key *key, enum stage stage, __u64 mask, __u32 scope)
{
	struct mac_key exact = { .mac = key->word[WORD_LABEL] & mask, .stage = stage, .scope = scope };

	return bpf_map_lookup_elem(&macs, &exact) ?: by_label(key, &settings.spans[stage]);
}

// by_pair leaves *best as it is if no rule matches. It is global for the same reason as the scans.
__noinline int by_pair(__u64 src, __u64 dst, struct action *best)
{
	__u64 number = current_bank % BANKS;
	const struct bank *bank = &banks[number];
	const struct action *winner = NULL;

	for (__u64 i = 0; i < TUPLES_MAX; i++) {
		const struct tuple *tuple = &bank->tuples[i];
		struct pair_key exact = { .src = number << 56 | i << 48 | (src & tuple->src_mask), .dst = dst & tuple->dst_mask };
		const struct action *found;

		if (i >= bank->tuple_count || (winner && winner->priority >= tuple->best))
			break;
		found = bpf_map_lookup_elem(&pairs, &exact);
		if (found && (!winner || found->priority > winner->priority))
			winner = found;
	}
	if (winner && best)
		*best = *winner;
	return 0;
}

static __always_inline const struct action *by_gate(const struct key *key)
{
	__u64 number = current_bank % BANKS;
	struct pair_key exact = { .src = number << 56 | GATE_TUPLE << 48, .dst = key->word[WORD_LABEL] & banks[number].gate_mask };
	struct action *gate = bpf_map_lookup_elem(&pairs, &exact);

	if (!gate)
		return by_label(key, &settings.spans[STAGE_FLOW]);
	// Writing only once an epoch keeps the CPUs from passing the line back and forth.
	if (gate->used != epoch)
		gate->used = epoch;
	return gate;
}

static __always_inline const struct action *by_question(const struct key *key)
{
	struct question_key exact = {
		.target_lo = key->word[WORD_TARGET_LO],
		.target_hi = key->word[WORD_TARGET_HI],
		.headers = key->word[WORD_HEADERS],
		.network = key->word[WORD_STATE],
		.type = key->word[WORD_SOURCE] >> 48,
	};

	return bpf_map_lookup_elem(&questions, &exact) ?: by_key(key, &settings.spans[STAGE_RESOLVE]);
}

#define mix(a, b, turn) (a = (a ^ b) - (b << turn | b >> (32 - turn)))

// connection_hash is Jenkins's lookup3, over the same six bytes as in package flow.
static __always_inline __u32 connection_hash(const struct key *key, __u8 last_octet)
{
	__u32 c = 0xdeadbeef + 6 + (__u8)(key->word[WORD_HEADERS] >> 32);
	__u32 a = c + bpf_htonl((__u32)key->word[WORD_HEADERS]);
	__u32 b = c + bpf_htonl((__u32)key->word[WORD_SRC_LO] << 24 | (__u32)last_octet << 16);

	mix(c, b, 14);
	mix(a, c, 11);
	mix(b, a, 25);
	mix(c, b, 16);
	mix(a, c, 4);
	mix(b, a, 14);
	return mix(c, b, 24);
}

// Where a walk stands, and how it ends.
struct walk {
	struct key key;
	__u64 source; // if not 0, the new source MAC
	__u32 arg;
	enum verdict verdict;
};

static __always_inline void apply(struct walk *walk, const struct action *action)
{
	struct key *key = &walk->key;

	if (!action) {
		walk->verdict = VERDICT_MISS;
		return;
	}
	if (settings.tags && action->shift) {
		__u64 vid = (key->word[WORD_LABEL] >> 48 & VID_BITS) >> action->shift;

		key->word[WORD_LABEL] = (TAG_PRESENT | vid) << 48 | (key->word[WORD_LABEL] & MAC_BITS);
	}
	// A push onto a tag makes two, and the key has room for one.
	if (settings.tags && action->label_value >> 48 && key->word[WORD_LABEL] >> 48) {
		walk->verdict = VERDICT_MISS;
		return;
	}
	key->word[WORD_LABEL] = (key->word[WORD_LABEL] & ~action->label_mask) | action->label_value;
	key->word[WORD_STATE] = (key->word[WORD_STATE] & ~action->state_mask) | action->state_value;
	walk->verdict = action->verdict;
	walk->arg = action->arg;
}

static __always_inline bool is_at(const struct walk *walk, enum stage stage)
{
	return walk->verdict == VERDICT_GOTO && walk->arg == stage;
}

// from_endpoint runs the tables that see what an endpoint sends.
static __always_inline void from_endpoint(struct walk *walk, const struct frame *frame, const struct port *port)
{
	struct key *key = &walk->key;
	const struct action *action;
	__u8 last_octet = 0;

	if (!parse(frame, key, &last_octet)) {
		walk->verdict = VERDICT_MISS;
		return;
	}
	if (is_at(walk, STAGE_ADMIT)) {
		action = by_key(key, &port->admit);
		apply(walk, action);
		if (action && action->source) {
			walk->source = action->source;
			key->word[WORD_SOURCE] = (key->word[WORD_SOURCE] & ~MAC_BITS) | action->source;
		}
	}
	if (is_at(walk, STAGE_RESOLVE)) {
		action = by_question(key);
		apply(walk, action);
		if (action && action->advertise)
			key->word[WORD_HEADERS] += (__u64)(ND_ADVERTISEMENT - ND_SOLICITATION) << 40;
	}
	if (is_at(walk, STAGE_ANSWER))
		apply(walk, by_key(key, &settings.spans[STAGE_ANSWER]));
	if (is_at(walk, STAGE_ROUTE))
		apply(walk, by_mac(key, STAGE_ROUTE, MAC_BITS, key->word[WORD_STATE]));
	if (is_at(walk, STAGE_HASH)) {
		action = by_key(key, &settings.spans[STAGE_HASH]);
		apply(walk, action);
		if (action && action->buckets)
			key->word[WORD_STATE] = (__u64)(connection_hash(key, last_octet) % action->buckets) << 32 |
						(__u32)key->word[WORD_STATE];
	}
	if (is_at(walk, STAGE_SPREAD))
		apply(walk, by_mac(key, STAGE_SPREAD, MAC_BITS, key->word[WORD_STATE] >> 32));
	if (is_at(walk, STAGE_FLOW))
		apply(walk, by_gate(key));
}

// decide walks a frame that has at least an Ethernet header. The walk must start out zero.
static __always_inline void decide(struct walk *walk, const struct frame *frame, __u32 ifindex)
{
	const struct port *port = bpf_map_lookup_elem(&ports, &ifindex);

	if (!port || frame->odd_tag)
		return;
	walk->key.word[WORD_LABEL] = (__u64)(frame->tci & (TAG_PRESENT | VID_BITS)) << 48 | read_mac(frame->data);
	apply(walk, by_label(&walk->key, &port->forward));
	if (settings.pairs && walk->verdict == VERDICT_PAIRS) {
		struct action action = { .verdict = VERDICT_DROP, .arg = settings.no_rule_counter };

		by_pair(read_mac(frame->data + ETH_ALEN), walk->key.word[WORD_LABEL], &action);
		apply(walk, &action);
	}
	if (!settings.level0)
		return;
	if (walk->verdict == VERDICT_GOTO && walk->arg != STAGE_DELIVER)
		from_endpoint(walk, frame, port);
	if (is_at(walk, STAGE_DELIVER))
		apply(walk, by_mac(&walk->key, STAGE_DELIVER, settings.deliver_mask, 0));
}
