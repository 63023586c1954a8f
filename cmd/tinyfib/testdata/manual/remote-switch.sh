# shellcheck shell=bash
start_ovs br0
start_planner leaf1
veth eth1
ovs-vsctl add-port br0 eth1
flows() { ovs-ofctl -O OpenFlow13 dump-flows br0; }
before() { [[ $1 != *del-flows* ]] || { await says 'output:1' flows && stop_daemons; }; }
verify() { ! says 'cookie=0x7f1b' flows; }
