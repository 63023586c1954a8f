#!/bin/sh
# Builds a lab, shows its guests talking and what the switches need for that, and removes it.
# Usage, as root: demo.sh TINYFIB SOURCE DATAPATH
set -eu
tinyfib=$1 source=$2 datapath=$3
name=demo-$$

lab() { "$tinyfib" lab --name "$name" "$@"; }
say() { printf '\n== %s\n' "$*"; }

# guests prints a column of the table of endpoints.
guests() { lab show | awk -v column="$1" '$1 == "ENDPOINT" { on = 1; next } NF == 0 { on = 0 } on { print $column }'; }

trap 'lab down 2>/dev/null' EXIT
trap 'exit 130' INT TERM HUP

say "Building $source: a namespace, an Open vSwitch and an agent for each switch and host"
lab up "$source" --datapath "$datapath"
first=$(guests 1 | head -n 1) last=$(guests 1 | tail -n 1) address=$(guests 5 | tail -n 1)

say "Every guest pings every other, and sends it checked UDP and TCP payloads"
lab pingall

say "TCP from $first to $last"
lab exec "$last" -- iperf3 --server --one-off --daemon
for _ in 1 2 3 4 5 6 7 8 9 10; do
	lab exec "$last" -- ss -ltn | grep -q ':5201 ' && break
	sleep 0.2
done
lab exec "$first" -- iperf3 --client "$address" --time 2 --interval 0 | grep -E 'Interval|receiver' | tail -n 2

say "The neighbours of $first: each MAC is a label that names a path (the real ones begin 52:54)"
lab exec "$first" -- ip neigh | sort -V

say "Rules per switch, beside one for each pair of hosts that crosses it"
"$tinyfib" plan "$source" --tables 2>/dev/null

say "Cleaning up"
lab down
echo "Done. For a lab that stays up: sudo $tinyfib lab up $source"
