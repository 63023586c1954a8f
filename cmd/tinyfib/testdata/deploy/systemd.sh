#!/bin/sh
# Starts the real systemd, with only the units of tinyfib and Open vSwitch, and prints its process id.
# It takes over the control groups, so it is only for the guest of `make test-vm`.
set -eu
mkdir -p /run/units/service.d
cd /lib/systemd/system
cp tinyfib-*.service openvswitch-switch.service ovsdb-server.service ovs-vswitchd.service /run/units
for target in default sysinit basic; do
	echo '[Unit]' >/run/units/$target.target
done
printf '[Service]\nStandardOutput=append:/run/shared/logs/services\n' >/run/units/service.d/log.conf
container=test SYSTEMD_UNIT_PATH=/run/units SYSTEMD_GENERATOR_PATH=/run/none \
	unshare --pid --fork --mount-proc /lib/systemd/systemd --log-target=kmsg </dev/null >/run/shared/logs/systemd 2>&1 &
until [ -S /run/systemd/private ]; do sleep 0.1; done
cat /proc/$!/task/$!/children
