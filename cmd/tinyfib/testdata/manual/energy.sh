# shellcheck shell=bash
# SNDlib's licence keeps its file out of the checkout.
tinyfib import fattree:k=4 --out germany50.txt
tinyfib import leafspine:spines=2,leaves=2,hosts=1 --capacity 1000 --out fabric.yaml
tinyfib lab up fabric.yaml
verify() { await says 'energy wake' tinyfib status; }
