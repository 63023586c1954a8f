# shellcheck shell=bash
printf '%s\n' src,dst,port a,x,1 b,x,1 c,x,1 a,y,2 >table.csv
start_ovs br0
for source in 1 2 3 4; do ovs-ofctl add-flow br0 "ip,nw_src=10.0.0.$source,nw_dst=10.0.1.1,actions=output:1"; done
verify() { [ "$(wc -l <small.csv)" = 3 ] && says 'flow_count=1' ovs-ofctl dump-aggregate br0; }
