#!/bin/bash
# Stands in for `systemctl enable|disable --now UNIT` and `is-active`, with the unit's commands, folders, user and capabilities.
set -euf
[ "$1" != daemon-reload ] || exit 0
unit=/lib/systemd/system/$3.service pidfile=/run/$3.pid
values() { sed -n "s/^$1=[-+]\?//p" "$unit"; }
runs() { [ -s "$pidfile" ] && [ "$(cut -d ' ' -f 3 "/proc/$(cat "$pidfile")/stat" 2>/dev/null || echo Z)" != Z ]; }

case "$1 $2" in
'is-active --quiet')
	runs
	exit
	;;
'disable --now')
	runs || exit 0
	kill "$(cat "$pidfile")"
	while runs; do sleep 0.05; done
	values ExecStopPost | sh -e
	values RuntimeDirectory | sed 's|^|/run/|' | xargs rm -rf "$pidfile"
	exit
	;;
'enable --now') ;;
*) exit 100 ;;
esac

user=$(values User) capabilities=-all
for capability in $(values CapabilityBoundingSet); do
	capabilities+=",+${capability#CAP_}"
done
for folder in $(values StateDirectory | sed 's|^|/var/lib/|') $(values RuntimeDirectory | sed 's|^|/run/|'); do
	install -d -m 700 -o "$user" "$folder"
done
values ExecStartPre | sh -e
umask "$(values UMask)"
set +u # a variable that no file sets is empty
eval "$(values Environment; values EnvironmentFile | xargs -r cat 2>/dev/null)"
cd /
eval "setpriv --reuid=$user --regid=$user --init-groups --no-new-privs --inh-caps=-all --bounding-set=${capabilities,,} $(values ExecStart) &" \
	</dev/null >>"/run/shared/logs/$(hostname)-$3" 2>&1
echo $! >"$pidfile"
