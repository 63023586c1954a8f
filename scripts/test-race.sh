#!/bin/sh
# Runs the short tests, and then one lab, under the race detector.
set -eu
cd "$(dirname "$0")/.."
export CGO_ENABLED=1
lab='^TestEndpointsAndAddressesMove$/^labels$/^ebpf$'

# A race in a planner or an agent would show only in its log, and fail no test. So every process reports here.
reports=$(mktemp -d)
trap 'scripts/as-root.sh rm -rf "$reports"' EXIT
trap 'exit 130' INT TERM HUP

# By default each process would sleep for a second as it ends, and the tests start hundreds.
race() {
	go test -race -count=1 -vet=off -exec "'$PWD/scripts/as-root.sh' env 'GORACE=log_path=$reports/race atexit_sleep_ms=0'" "$@"
}

verdict=0
race -short -parallel=4 ./... || verdict=1
race -run "$lab" ./cmd/tinyfib || verdict=1
if [ -n "$(ls "$reports")" ]; then
	scripts/as-root.sh cat "$reports"/*
	verdict=1
fi
exit "$verdict"
