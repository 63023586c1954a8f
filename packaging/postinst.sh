#!/bin/sh
set -eu
[ "$1" = configure ] || exit 0
systemd-sysusers tinyfib.conf
[ -d /run/systemd/system ] || exit 0
systemctl daemon-reload
# An upgrade restarts only what runs. Forwarding goes on meanwhile.
if [ -n "${2:-}" ]; then
	deb-systemd-invoke try-restart tinyfib-planner.service tinyfib-agent.service tinyfib-renew.service || true
fi
