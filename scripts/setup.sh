#!/bin/sh
# Installs what a make target lacks: Debian packages system-wide, Go and Go tools into .tools.
# Usage: setup.sh build|demo|test|test-race|test-vm|lint|generate
set -eu
cd "$(dirname "$0")/.."

# Under `make -j` the targets take turns here, as apt refuses a second caller.
if command -v flock >/dev/null; then
	exec 9<scripts/setup.sh
	flock 9
fi

go_release=1.27.3
linter=2.15.0
apidiff=v0.0.0-20261211212107-2c960c75c82f

install_packages() {
	missing=
	for package in "$@"; do
		dpkg-query -W -f '${Status}' "$package" 2>/dev/null | grep -q 'ok installed' || missing="$missing $package"
	done
	[ -n "$missing" ] || return 0
	if ! command -v apt-get >/dev/null; then
		echo "This is not Debian, so nothing is installed. You need the equivalents of:$missing" >&2
		return 0
	fi
	echo "Installing Debian packages:$missing"
	scripts/as-root.sh apt-get update -qq
	# shellcheck disable=SC2086 # a list of words
	scripts/as-root.sh env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends $missing 9<&- # or a daemon would keep the lock
}

# Debian's own Go is too old to build this, but it can fetch and verify a newer one as a module.
install_go() {
	minor=$(cd / && GOTOOLCHAIN=local go version 2>/dev/null | sed -n 's/^go version go1\.\([0-9]*\).*/\1/p')
	[ "${minor:-0}" -lt 26 ] || return 0
	[ -n "$minor" ] || install_packages golang-go ca-certificates
	echo "Installing Go $go_release into .tools/go"
	toolchain=golang.org/toolchain@v0.0.1-go$go_release.linux-$(cd / && go env GOARCH)
	(cd / && GO111MODULE=on go mod download "$toolchain")
	mkdir -p .tools
	rm -rf .tools/go .tools/go.new
	cp -R "$(cd / && go env GOMODCACHE)/$toolchain" .tools/go.new
	chmod -R u+w .tools/go.new
	chmod -R +x .tools/go.new/bin .tools/go.new/pkg/tool
	# A module cannot hold other modules' go.mod files, so the toolchain has them under another name.
	find .tools/go.new -name _go.mod -execdir cp _go.mod go.mod \;
	mv .tools/go.new .tools/go
	hash -r
}

install_linter() {
	golangci-lint version 2>/dev/null | grep -q "version $linter" && return 0
	echo "Installing golangci-lint $linter into .tools/bin"
	GOBIN=$PWD/.tools/bin go install "github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v$linter"
}

install_apidiff() {
	go version -m .tools/bin/apidiff 2>/dev/null | grep -q "$apidiff" && return 0
	echo "Installing apidiff $apidiff into .tools/bin"
	GOBIN=$PWD/.tools/bin go install "golang.org/x/exp/cmd/apidiff@$apidiff"
}

# Debian has promtool only in the server's package, which would start a service. So that is unpacked, not installed.
install_promtool() {
	! command -v promtool >/dev/null && [ ! -x .tools/bin/promtool ] || return 0
	if ! command -v apt-get >/dev/null; then
		echo "This is not Debian, so nothing is installed. You need promtool, from Prometheus." >&2
		return 0
	fi
	echo "Unpacking promtool from Debian's prometheus into .tools/bin"
	scripts/as-root.sh apt-get update -qq
	rm -rf .tools/prometheus
	mkdir -p .tools/bin .tools/prometheus
	(cd .tools/prometheus && apt-get download -qq prometheus && dpkg-deb --extract prometheus_*.deb .)
	mv .tools/prometheus/usr/bin/promtool .tools/bin
	rm -rf .tools/prometheus
}

lab="iproute2 openvswitch-switch iputils-ping"
tools="iputils-arping ethtool dnsmasq-base busybox containernetworking-plugins systemd coinor-cbc nftables etcd-server
	keepalived isc-dhcp-client iperf3 curl tcpdump chromium fonts-dejavu-core"
# OVN's services would add a bridge to the machine's own Open vSwitch, podman brings services and a CNI network, and
# lldpd's service would speak on the machine's own interfaces. So outside CI the one test of each is skipped instead.
intrusive=${CI:+ovn-central ovn-host podman crun lldpd}
generators="clang llvm libbpf-dev protobuf-compiler"

install_go
# shellcheck disable=SC2086 # lists of words
case $1 in
demo) install_packages $lab iperf3 ;;
test)
	install_packages $lab $tools $intrusive
	install_promtool
	;;
test-race) install_packages $lab $tools gcc libc6-dev ;;
test-vm) install_packages $lab ethtool qemu-system-x86 cpio kmod ;;
generate) install_packages $generators ;;
lint)
	install_packages $generators shellcheck git
	install_linter
	install_apidiff
	;;
esac
