#!/bin/sh
# The node goes on forwarding, and the planner's state stays: only an operator can know that neither is wanted.
set -eu
if [ "$1" = remove ] && [ -d /run/systemd/system ]; then
	systemctl disable --now tinyfib-agent.service tinyfib-planner.service tinyfib-renew.service || true
fi
