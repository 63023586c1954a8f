# shellcheck shell=bash
start_planner h1
verify() { says '"broadcast_limit": 1000' tinyfib endpoint list --json; }
