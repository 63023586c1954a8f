#!/bin/sh
# Stands in for apt-get. Debian's own packages must be there already.
set -eu
command=$1
shift

start_ovs() {
	mkdir -p /run/openvswitch
	ovsdb-tool create /run/openvswitch/conf.db
	ovsdb-server /run/openvswitch/conf.db --remote=punix:/run/openvswitch/db.sock --pidfile --detach -vsyslog:off -vconsole:err
	ovs-vsctl --no-wait init
	ovs-vswitchd --pidfile --detach -vsyslog:off -vconsole:err
}

for word; do
	case $command:$word in
	*:-y) ;;
	install:*.deb) dpkg --install "$word" ;;
	install:openvswitch-switch) start_ovs ;;
	install:*) dpkg-query --show "$word" ;;
	purge:*) dpkg --purge "$word" ;;
	*) exit 100 ;;
	esac
done
