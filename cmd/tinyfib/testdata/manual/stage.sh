# shellcheck shell=bash
# Runs the commands of one page of the manual, on a machine of its own that is named after the page.
# The page's own file sets the stage, and may replace `before` and `verify`.

ip link set lo up
for address in 1 2 3 11; do ip address add "192.0.2.$address/32" dev lo; done
mkdir -p bin /etc/tinyfib
ln -s /run/shared/tinyfib bin
cp -r /run/shared/checkout/examples .
daemons=()
trap 'tinyfib lab down 2>/dev/null' EXIT

sudo() { "$@"; }
# Every host is this machine.
scp() { cp "$1" "${2#*:}"; }
# The API answers a refusal with a status, which curl alone would pass over.
curl() { command curl --silent --show-error --fail-with-body "$@"; }

# before is given each command ahead of its run.
before() { :; }
verify() { :; }

await() {
	for _ in $(seq 600); do
		"$@" >/dev/null 2>&1 && return
		sleep 0.1
	done
	"$@"
}

# says TEXT COMMAND... fails unless the command prints the text.
says() { [[ $("${@:2}") == *"$1"* ]]; }

daemon() {
	eval "exec ${1#sudo }" </dev/null >>"/run/shared/logs/$(hostname)" 2>&1 &
	daemons+=($!)
}

# stop_daemons fails if one has ended by itself, or does not end well.
stop_daemons() {
	for pid in "${daemons[@]}"; do
		kill "$pid" && wait "$pid" || return
	done
	daemons=()
}

# start_ovs BRIDGE uses the userspace datapath, which needs no module.
start_ovs() {
	mkdir -p /run/openvswitch
	ovsdb-tool create /run/openvswitch/conf.db
	ovsdb-server /run/openvswitch/conf.db --remote=punix:/run/openvswitch/db.sock --pidfile --detach -vsyslog:off -vconsole:err
	ovs-vsctl --no-wait init
	ovs-vswitchd --pidfile --detach -vsyslog:off -vconsole:err
	ovs-vsctl add-br "$1" -- set Bridge "$1" datapath_type=netdev fail_mode=secure
}

veth() {
	ip link add "$1" up type veth peer "$1-far"
	ip link set "$1-far" up
}

# start_planner NODE serves a fabric of the hosts h1 and h2 on leaf1, and gives NODE's agent a certificate.
start_planner() {
	tinyfib certs init
	tinyfib certs issue planner p1
	tinyfib certs issue agent "$1" --out /etc/tinyfib/agent
	tinyfib planner --certs planner-p1 --listen 192.0.2.1:6670 --listen unix:/run/tinyfib/planner.sock </dev/null &>planner.log &
	printf '%s\n' 'version: 1' 'switches: [leaf1]' 'hosts: [h1, h2]' 'links: [[h1, leaf1], [h2, leaf1]]' >fabric.yaml
	await tinyfib apply fabric.yaml
}

shown() {
	echo "+ $1"
	before "$1"
	case ${1#sudo } in
	'tinyfib agent cleanup'*) stop_daemons && eval "$1" ;;
	'tinyfib planner '* | 'tinyfib agent '*) daemon "$1" ;;
	*'tinyfib view'*) daemon "$1" && await grep -q 'Open that' "/run/shared/logs/$(hostname)" ;;
	*) eval "$1" ;;
	esac
}

finish() {
	verify
	stop_daemons
}

if [ -e "/run/shared/manual/$(hostname).sh" ]; then
	# shellcheck disable=SC1090 # one for each page
	. "/run/shared/manual/$(hostname).sh"
fi
