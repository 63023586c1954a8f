# shellcheck shell=bash
start_ovs br-int
start_planner h1
veth vnet0
before() { [[ $1 != *cleanup* ]] || says 'cookie=0x7f1b' ovs-ofctl dump-flows br-int; }
verify() { ! says 'cookie=0x7f1b' ovs-ofctl dump-flows br-int; }
