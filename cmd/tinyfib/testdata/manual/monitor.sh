# shellcheck shell=bash
tinyfib lab up examples/two-tenants.yaml
before() { if [[ $1 == *--diff ]]; then await says Repaired tinyfib dump leaf1 --diff && await tinyfib dump leaf1; fi; }
verify() { says 'who-has 10.0.0.99' tcpdump -nr drops.pcap; }
