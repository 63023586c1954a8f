// SPDX-License-Identifier: (GPL-2.0-only OR BSD-2-Clause)
//
// The walk through the tables. It changes only the key, so a miss in any table hands Open vSwitch
// the frame as it came.
#pragma once

#include "lookup.h"
#include "parse.h"
#include "policy.h"

// Where a walk stands, and how it ends.
struct walk {
	struct key key;
	const struct bank *bank;
	__u32 bank_offset;
	__u64 source; // if not 0, the new source MAC
	__u32 arg;
	__u32 head; // if not 0, of the policy's rule that decided
	enum verdict verdict;
	bool from_guest, to_guest;
};

static __always_inline const struct action *apply(struct walk *walk, __u32 offset)
{
	const struct action *action = at(walk->bank, offset);
	__u64 *label = &walk->key.word[WORD_LABEL], *state = &walk->key.word[WORD_STATE];

	walk->verdict = action->verdict;
	walk->arg = action->arg;
	walk->to_guest = action->to_guest;
	if (settings.tags) {
		// A push onto a tag makes two, and the key has room for one.
		if (unlikely(action->label_value & *label & TAG_PRESENT << 48))
			walk->verdict = VERDICT_MISS;
		*label = (*label & ~(VID_BITS << 48)) | ((*label & VID_BITS << 48) >> action->shift & VID_BITS << 48);
	}
	*label = (*label & action->label_keep) | action->label_value;
	*state = (*state & action->state_keep) | action->state_value;
	return action;
}

static __always_inline bool is_at(const struct walk *walk, enum stage stage)
{
	return walk->verdict == VERDICT_GOTO + stage;
}

static __always_inline __u32 by_macs(const struct walk *walk, __u32 block)
{
	return in_blocks(walk->bank_offset, block, walk->key.word[WORD_LABEL], walk->key.word[WORD_SOURCE]);
}

static __always_inline __u32 by_forward(const struct walk *walk, __u32 first)
{
	const struct bank *bank = walk->bank;
	const struct block *block = at(bank, first);
	__u64 label = walk->key.word[WORD_LABEL], source = walk->key.word[WORD_SOURCE];
	__u32 best = in_block(block, label, source);

	if (unlikely(!best))
		best = by_macs(walk, block->next);
	if (!could_win(bank, &bank->tuples[0], best))
		return best;
	best = in_tuple(bank, &bank->tuples[0], best, label, source);
	return could_win(bank, &bank->tuples[1], best) ? in_later_tuples(walk->bank_offset, best, label, source) : best;
}

// by_admit expects the first rule to match, as it does for a guest's own address.
static __always_inline __u32 by_admit(const struct walk *walk, const struct port *port, enum kind kind)
{
	__u32 list = kind == KIND_IPV4 ? port->admit[KIND_IPV4] : kind == KIND_IPV6 ? port->admit[KIND_IPV6] : port->admit[KIND_OTHER];
	const struct rule *first = at(walk->bank, list);

	if (likely(kind != KIND_OTHER && !differs_in_four(first, &walk->key, WORD_SOURCE)))
		return first->action;
	return in_list(walk->bank_offset, list, &walk->key);
}

// at_label looks a destination up within a scope: the network, or the bucket.
static __always_inline __u32 at_label(const struct walk *walk, enum stage stage, __u32 scope)
{
	__u64 key[] = { scope, walk->key.word[WORD_LABEL] & MAC_BITS };

	return in_table(walk->bank, &walk->bank->stages[stage], key, 2);
}

// at_code looks up some bits of a destination.
static __always_inline __u32 at_code(const struct walk *walk, enum stage stage)
{
	const struct table *table = &walk->bank->stages[stage];
	__u64 key = walk->key.word[WORD_LABEL] & table->label_mask;
	struct entry *entry = entry_for(walk->bank, table, &key, 1);

	if (unlikely(entry->key[0] != key))
		return 0;
	// Writing only once an epoch keeps the CPUs from passing the line back and forth.
	if (stage == STAGE_FLOW && unlikely(entry->used != epoch) && entry->action)
		entry->used = epoch;
	return entry->action;
}

// or_rest goes on to the rules of a stage that are not hashed.
static __always_inline __u32 or_rest(const struct walk *walk, enum stage stage, __u32 action)
{
	return likely(action) ? action : by_macs(walk, walk->bank->stages[stage].rest);
}

static __always_inline __u32 by_label(const struct walk *walk, enum stage stage, __u32 scope)
{
	return or_rest(walk, stage, at_label(walk, stage, scope));
}

static __always_inline __u32 by_code(const struct walk *walk, enum stage stage)
{
	return or_rest(walk, stage, at_code(walk, stage));
}

static __always_inline __u32 by_target(const struct walk *walk)
{
	const struct table *table = &walk->bank->stages[STAGE_RESOLVE];
	const __u64 *word = walk->key.word;
	__u64 what = (word[WORD_HEADERS] >> 24 & 0xff00) | (word[WORD_HEADERS] >> 16 & 0xff);
	__u64 key[] = { word[WORD_STATE] << 32 | word[WORD_SOURCE] >> 48 << 16 | what, word[WORD_TARGET_HI], word[WORD_TARGET_LO] };

	return in_table(walk->bank, table, key, 3) ?: in_list(walk->bank_offset, table->rest, &walk->key);
}

static __always_inline __u32 by_protocol(const struct walk *walk)
{
	const struct table *table = &walk->bank->stages[STAGE_HASH];
	const __u64 *word = walk->key.word;
	__u64 key = (word[WORD_STATE] >> 32 << 32) | (word[WORD_HEADERS] & FRAGMENT) >> 24 |
		    (word[WORD_HEADERS] >> 16 & 0xff0000) | word[WORD_SOURCE] >> 48;

	return in_table(walk->bank, table, &key, 1) ?: in_list(walk->bank_offset, table->rest, &walk->key);
}

// by_source applies the rule that a key with the source MAC finds, which may change that MAC.
static __always_inline void by_source(struct walk *walk, enum stage stage, const __u64 *key, int words)
{
	__u32 found = in_table(walk->bank, &walk->bank->stages[stage], key, words);
	__u64 source = apply(walk, or_rest(walk, stage, found))->source;

	if (source) {
		walk->source = source;
		walk->key.word[WORD_SOURCE] = (walk->key.word[WORD_SOURCE] & ~MAC_BITS) | source;
	}
}

static __always_inline void depart(struct walk *walk)
{
	__u64 key[] = { walk->key.word[WORD_STATE], walk->key.word[WORD_SOURCE] & MAC_BITS };

	by_source(walk, STAGE_DEPART, key, 2);
}

static __always_inline void check_sender(struct walk *walk)
{
	__u64 key = walk->key.word[WORD_SOURCE] & MAC_BITS;

	by_source(walk, STAGE_SENDER, &key, 1);
}

// judge leaves fragments to Open vSwitch, as parse does extension headers.
static __always_inline void judge(struct walk *walk, const struct destination *dst)
{
	const __u64 *word = walk->key.word;
	struct search search = { .headers = word[WORD_HEADERS] };
	enum family family = FAMILY_OTHER;

	walk->verdict = VERDICT_MISS;
	if (!settings.policy_end || word[WORD_HEADERS] & FRAGMENT)
		return;
	if (word[WORD_SOURCE] >> 48 == ETH_P_IP) {
		family = FAMILY_IPV4;
		search.addresses[0] = word[WORD_SRC_LO] << 32 | dst->low;
	} else if (word[WORD_SOURCE] >> 48 == ETH_P_IPV6) {
		family = FAMILY_IPV6;
		search.addresses[0] = word[WORD_SRC_HI];
		search.addresses[1] = word[WORD_SRC_LO];
		search.addresses[2] = dst->high;
		search.addresses[3] = dst->low;
	}
	switch (classify(&search, walk->arg, family)) {
	case OUTCOME_MISS:
		return;
	case OUTCOME_ALLOW:
		walk->verdict = VERDICT_GOTO + STAGE_ROUTE;
		break;
	default:
		walk->verdict = VERDICT_DROP;
		walk->arg = (search.found & HEAD_OUTCOME) == OUTCOME_DENY ? settings.denied_counter : settings.opaque_counter;
	}
	walk->head = search.found;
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

// from_endpoint runs the tables that see what an endpoint sends.
static __always_inline void from_endpoint(struct walk *walk, const struct frame *frame, const struct port *port)
{
	__u64 *word = walk->key.word;
	struct destination dst = {};
	enum kind kind = parse(frame, &walk->key, &dst);
	const struct action *action;

	if (unlikely(kind == KIND_UNREAD)) {
		walk->verdict = VERDICT_MISS;
		return;
	}
	if (likely(is_at(walk, STAGE_ADMIT))) {
		walk->source = apply(walk, by_admit(walk, port, kind))->source;
		if (walk->source)
			word[WORD_SOURCE] = (word[WORD_SOURCE] & ~MAC_BITS) | walk->source;
	}
	if (is_at(walk, STAGE_POLICY))
		judge(walk, &dst);
	if (unlikely(is_at(walk, STAGE_RESOLVE)) && apply(walk, by_target(walk))->advertise)
		word[WORD_HEADERS] += (ND_ADVERTISEMENT - ND_SOLICITATION) << 16;
	if (unlikely(is_at(walk, STAGE_ANSWER)))
		apply(walk, in_list(walk->bank_offset, walk->bank->stages[STAGE_ANSWER].rest, &walk->key));
	if (likely(is_at(walk, STAGE_ROUTE)))
		apply(walk, by_label(walk, STAGE_ROUTE, word[WORD_STATE]));
	if (is_at(walk, STAGE_HASH)) {
		action = apply(walk, by_protocol(walk));
		if (action->buckets)
			word[WORD_STATE] = (__u64)(connection_hash(&walk->key, dst.low) % action->buckets) << 32 | (__u32)word[WORD_STATE];
	}
	if (is_at(walk, STAGE_SPREAD))
		apply(walk, by_label(walk, STAGE_SPREAD, word[WORD_STATE] >> 32));
	if (settings.learning && is_at(walk, STAGE_DEPART))
		depart(walk);
	if (is_at(walk, STAGE_FLOW))
		apply(walk, by_code(walk, STAGE_FLOW));
}

static __always_inline const struct port *port_of(const struct bank *bank, __u32 ifindex)
{
	return at(bank, bank->ports + (ifindex * bank->port_multiplier >> 32 & bank->port_mask) * sizeof(struct port));
}

// decide walks a frame that has at least an Ethernet header. The walk must start out zero.
static __always_inline void decide(struct walk *walk, const struct frame *frame, __u32 ifindex, bool level0)
{
	const struct bank *bank = walk->bank = bank_at(walk->bank_offset = current_bank);
	const struct port *port = port_of(bank, ifindex);

	if (level0 && unlikely(port->ifindex != ifindex))
		return;
	walk->from_guest = level0 && port->guest;
	walk->key.word[WORD_LABEL] = (frame->tci & (TAG_PRESENT | VID_BITS)) << 48 | destination_mac(frame);
	walk->key.word[WORD_SOURCE] = source_mac(frame);
	if (level0 && likely(port->next && !frame->tci))
		walk->verdict = port->next;
	else
		apply(walk, by_forward(walk, level0 ? port->forward : bank->forward));
	if (!level0 || walk->verdict < VERDICT_GOTO)
		return;
	if (!is_at(walk, STAGE_DELIVER) && !(settings.learning && is_at(walk, STAGE_SENDER)))
		from_endpoint(walk, frame, port);
	if (settings.learning && is_at(walk, STAGE_SENDER))
		check_sender(walk);
	if (is_at(walk, STAGE_DELIVER))
		walk->source = apply(walk, by_code(walk, STAGE_DELIVER))->source ?: walk->source;
}
