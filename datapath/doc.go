// Package datapath is the eBPF back end: it lays a [flow.Pipeline] out in maps, loads the program
// of ../bpf over them, and attaches it to a node's ports at TC or XDP.
//
// The fast path is never the only copy of a rule. Whatever it cannot do, such as flooding, it leaves
// untouched for Open vSwitch, which holds the same pipeline.
package datapath

//go:generate ../bpf/generate.sh fastpath -type stage -type word -type reply -type verdict -type counter -type kind -type limit -type placeholder -type bank -type port -type block -type shortcut -type exit -type entry -type rule -type table -type action -type capture -type copies
