// SPDX-License-Identifier: (GPL-2.0-only OR BSD-2-Clause)
//
// Finding a rule in a list, a block or a table. Each returns the offset of its action, or 0.
//
// What most frames need is inlined. The rest is in global functions, which the verifier checks once, and
// not once for every way of reaching them. Those cannot take pointers to maps, so they get a bank's offset.
#pragma once

#include "tables.h"

#define DE_BRUIJN 0x03f79d71b4cb0a89ULL

// A key that a loop walks would have to live in memory.
#define differs(rule, key, w) (((key)->word[w] & (rule)->test[w].mask) ^ (rule)->test[w].value)
#define differs_in_four(rule, key, w) \
	(differs(rule, key, w) | differs(rule, key, w + 1) | differs(rule, key, w + 2) | differs(rule, key, w + 3))

__noinline __u32 scan_list(__u32 bank, __u32 list, const struct key *key)
{
	for (__u32 i = 0; key && i < LIST_MAX; i++) {
		const struct rule *rule = at(bank_at(bank), list + i * sizeof(*rule));

		if (!(differs_in_four(rule, key, WORD_SOURCE) | differs_in_four(rule, key, WORD_TARGET_LO)))
			return rule->action;
	}
	return 0;
}

// in_list passes a copy, so that the key itself can stay in registers.
static __always_inline __u32 in_list(__u32 bank, __u32 list, const struct key *key)
{
	const __u64 *w = key->word;
	struct key copy = { { w[0], w[1], w[2], w[3], w[4], w[5], w[6], w[7] } };

	return scan_list(bank, list, &copy);
}

// place_of returns that of the action of a set's first rule.
static __always_inline __u64 place_of(__u64 rules)
{
	return (rules & -rules) * DE_BRUIJN >> 58;
}

static __always_inline __u32 in_block(const struct block *block, __u64 label, __u64 source)
{
	const __u64(*sets)[256] = (const void *)(block + 1);
	__u64 rules = -1;

#pragma unroll
	for (int i = 0; i < 8 && i < block->label_windows; i++)
		rules &= sets[i][(__u8)(label >> block->label_shifts[i])];
#pragma unroll
	for (int i = 0; i < 6 && i < block->source_windows; i++)
		rules &= sets[block->label_windows % 16 + i][(__u8)(source >> block->source_shifts[i])];
	return likely(rules) ? block->actions[place_of(rules)] : 0;
}

__noinline __u32 in_blocks(__u32 bank, __u32 first, __u64 label, __u64 source)
{
	for (int i = 0; i < BLOCKS_MAX; i++) {
		const struct block *block = at(bank_at(bank), first);
		__u32 action = in_block(block, label, source);

		if (action)
			return action;
		first = block->next;
	}
	return 0;
}

static __always_inline __u64 stir(__u64 hash, __u64 word, __u64 multiplier)
{
	return (hash ^ hash >> 32 ^ word) * multiplier;
}

// entry_for returns the one entry that can have a key of so many words.
static __always_inline struct entry *entry_for(const struct bank *bank, const struct table *table, const __u64 *key, int words)
{
	__u64 hash = key[0] * table->multiplier;
	const __u32 *seed;

	if (words > 1)
		hash = stir(hash, key[1], table->multiplier);
	if (words > 2)
		hash = stir(hash, key[2], table->multiplier);
	seed = at(bank, table->seeds + (hash >> table->seed_shift) * sizeof(*seed));
	return at(bank, table->entries + (hash * *seed >> table->entry_shift) * sizeof(struct entry));
}

static __always_inline __u32 action_of(const struct entry *entry, const __u64 *key, int words)
{
	__u64 others = (entry->key[0] ^ key[0]) | (words > 1 ? entry->key[1] ^ key[1] : 0) | (words > 2 ? entry->key[2] ^ key[2] : 0);

	return others ? 0 : entry->action;
}

static __always_inline __u32 in_table(const struct bank *bank, const struct table *table, const __u64 *key, int words)
{
	return action_of(entry_for(bank, table, key, words), key, words);
}

// in_tuple returns the better of an action and what a tuple has for the two MACs.
static __always_inline __u32 in_tuple(const struct bank *bank, const struct table *tuple, __u32 best, __u64 label, __u64 source)
{
	__u64 key[] = { source & tuple->source_mask, label & tuple->label_mask };
	__u32 found = in_table(bank, tuple, key, 2);
	const struct action *old = at(bank, best), *new = at(bank, found);

	return found && new->priority > old->priority ? found : best;
}

static __always_inline bool could_win(const struct bank *bank, const struct table *tuple, __u32 best)
{
	return tuple->best > ((const struct action *)at(bank, best))->priority;
}

__noinline __u32 in_later_tuples(__u32 offset, __u32 best, __u64 label, __u64 source)
{
	const struct bank *bank = bank_at(offset);

	for (int i = 1; i < TUPLES_MAX && could_win(bank, &bank->tuples[i], best); i++)
		best = in_tuple(bank, &bank->tuples[i], best, label, source);
	return best;
}
