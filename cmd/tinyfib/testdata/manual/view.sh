# shellcheck shell=bash
tinyfib lab up leafspine:spines=1,leaves=2,hosts=1
verify() { grep -q 'labels (drawn)' plan.html && grep -q perhop schemes.html && grep -q 'is delivered to vm2' now.html; }
