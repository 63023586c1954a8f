#!/bin/sh
# Runs the program of a release, and writes what it stores and shows to cmd/tinyfib/testdata/releases/COMMIT.
# It needs what `make test` and `make generate` install. List the release in scripts/releases.txt too.
# Usage: record-release.sh COMMIT
set -eu
cd "$(dirname "$0")/.."
commit=$1
fixtures=$PWD/cmd/tinyfib/testdata/releases/$commit
scripts/release.sh program "$commit" >/dev/null
rm -rf "$fixtures"
mkdir -p "$fixtures"

# With CI set, a test that cannot run fails, so no fixture is left out.
CI=true go test -count=1 -exec "'$PWD/scripts/as-root.sh'" ./cmd/tinyfib -run '^TestReleased' -record "$commit"
scripts/as-root.sh chown -R "$(id -u):$(id -g)" "$fixtures" .tools/releases
