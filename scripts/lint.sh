#!/bin/sh
# Checks format, the linters, the releases' Go API, and that go.mod and the generated code are what the sources give.
set -eu
cd "$(dirname "$0")/.."

sources() { git ls-files -z --cached --others --exclude-standard -- "$@"; }

unformatted=$(sources '*.go' | xargs -0 gofmt -l)
if [ -n "$unformatted" ]; then
	printf 'Run gofmt -w on:\n%s\n' "$unformatted" >&2
	exit 1
fi
go vet ./...
golangci-lint run
sources '*.sh' .ci/run | xargs -0 shellcheck
go mod tidy -diff
scripts/apidiff.sh

# Generating in a copy leaves the checkout as it is.
copy=$(mktemp -d)
trap 'rm -rf "$copy"' EXIT
trap 'exit 130' INT TERM HUP
sources | xargs -0 cp --parents -t "$copy"
(cd "$copy" && go generate ./...)
if ! (cd "$copy" && find . -type f -print0) | xargs -0 -I FILE cmp "$copy/FILE" FILE; then
	echo "Generated code is stale: run 'make generate', with Debian 12's clang, and commit the result." >&2
	exit 1
fi
echo "lint passed"
