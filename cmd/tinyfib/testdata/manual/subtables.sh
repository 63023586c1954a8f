# shellcheck shell=bash
start_ovs br-int
ovs-ofctl add-flow br-int 'dl_dst=52:54:00:00:00:01,actions=output:1'
ovs-ofctl add-flow br-int 'in_port=1,tcp,nw_dst=10.0.0.1,tp_dst=80,actions=drop'
