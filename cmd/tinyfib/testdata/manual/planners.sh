# shellcheck shell=bash
# etcd has an authority of its own, and one member behind all three addresses.
tinyfib certs init --ca etcd
tinyfib certs issue planner etcd --ca etcd --host 192.0.2.1 --host 192.0.2.2 --host 192.0.2.3
tinyfib certs issue admin etcd --ca etcd
cp admin-etcd/ca.pem etcd-ca.pem
cp admin-etcd/cert.pem etcd-client.pem
cp admin-etcd/key.pem etcd-client-key.pem
ETCD_UNSUPPORTED_ARCH=$(dpkg --print-architecture) etcd --data-dir /run/etcd --heartbeat-interval 20 --election-timeout 200 --client-cert-auth \
	--cert-file planner-etcd/cert.pem --key-file planner-etcd/key.pem --trusted-ca-file etcd-ca.pem --advertise-client-urls http://127.0.0.1:2379 \
	--listen-client-urls https://192.0.2.1:2379,https://192.0.2.2:2379,https://192.0.2.3:2379,http://127.0.0.1:2379 </dev/null &>etcd.log &

tinyfib certs init
for holder in planner:p1 agent:h1 admin:alice; do tinyfib certs issue "${holder%:*}" "${holder#*:}"; done
export TINYFIB_PLANNER=192.0.2.1:6670 TINYFIB_CERTS=admin-alice

before() {
	case $1 in
	'tinyfib status'*) await tinyfib apply examples/two-tenants.yaml && await says '"connected": true' tinyfib status --json ;;
	'tinyfib backup'*--state*) stop_daemons && tinyfib restore fabric.backup --state /var/lib/tinyfib/planner.db ;;
	'tinyfib restore'*--state*) rm /var/lib/tinyfib/planner.db ;;
	'tinyfib restore'*--etcd*) curl --json '{"key": "AA==", "range_end": "AA=="}' http://127.0.0.1:2379/v3/kv/deleterange ;;
	esac
}
