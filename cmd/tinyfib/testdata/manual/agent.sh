# shellcheck shell=bash
start_ovs tinyfib
start_planner h1
veth vnet0
before() { [[ $1 != *cleanup* ]] || says 'cookie=0x7f1b' ovs-ofctl dump-flows tinyfib; }
verify() { ! says 'cookie=0x7f1b' ovs-ofctl dump-flows tinyfib; }
