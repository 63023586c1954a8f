#!/bin/bash
# Stands in for `systemctl enable|disable --now UNIT`, with the unit's commands, folders, user and capabilities.
set -euf
[ "$2" = --now ]
unit=/lib/systemd/system/$3.service pidfile=/run/$3.pid
values() { sed -n "s/^$1=[-+]\?//p" "$unit"; }

if [ "$1" = disable ]; then
	pid=$(cat "$pidfile")
	kill "$pid"
	while [ -e "/proc/$pid/exe" ]; do sleep 0.05; done
	exit
fi

user=$(values User) capabilities=-all
for capability in $(values CapabilityBoundingSet); do
	capabilities+=",+${capability#CAP_}"
done
for folder in $(values StateDirectory | sed 's|^|/var/lib/|') $(values RuntimeDirectory | sed 's|^|/run/|'); do
	install -d -m 700 -o "$user" "$folder"
done
values ExecStartPre | sh -e
umask "$(values UMask)"
eval "$(values Environment; cat "$(values EnvironmentFile)")"
cd /
eval "setpriv --reuid=$user --regid=$user --init-groups --no-new-privs --inh-caps=-all --bounding-set=${capabilities,,} $(values ExecStart) &" \
	</dev/null >>"/run/shared/logs/$(hostname)-$3" 2>&1
echo $! >"$pidfile"
