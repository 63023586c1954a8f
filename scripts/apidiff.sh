#!/bin/sh
# Fails if a Go program that was written against a release might no longer build.
#
# Some internal types show through the public packages. apidiff takes the move of one for a break, and does not look
# at its members. So moves are taken out of its report, and scripts/exposed lists the members.
set -eu
cd "$(dirname "$0")/.."
export LC_ALL=C
module=$(go list -m)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
trap 'exit 130' INT TERM HUP
go build -o "$work/exposed" ./scripts/exposed

# describe SOURCE NAME writes NAME.api and NAME.members.
describe() (
	cd "$1"
	export GOFLAGS="${GOFLAGS:-} -buildvcs=false"
	apidiff -m -w "$work/$2.api" "$module"
	go list -export -f '{{if ne .Name "main"}}{{.ImportPath}} {{.Export}}{{end}}' ./... >"$work/packages"
	grep -vE '^[^ ]*/internal[/ ]' "$work/packages" | "$work/exposed" >"$work/$2.members"
	sort -u -o "$work/$2.members" "$work/$2.members"
)

# without_moves drops each "changed from A to B" in which only the packages of internal types differ.
without_moves() {
	sed -E "s#$module(/[a-z0-9/]+)?/internal/[a-z0-9/]+\.#internal.#g" | sed -E '/: changed from (.*) to \1$/d'
}

describe . current
verdict=0
while read -r release; do
	source=$(scripts/release.sh source "$release") && status=0 || status=$?
	case $status in
	0) ;;
	3) echo "apidiff: skipping release $release" >&2 && continue ;;
	*) exit "$status" ;;
	esac
	describe "$source" release
	if ! apidiff -m -incompatible "$work/release.api" "$work/current.api" >"$work/report" 2>"$work/log"; then
		cat "$work/log" >&2
		exit 1
	fi
	without_moves <"$work/report" >"$work/breaks"
	comm -23 "$work/release.members" "$work/current.members" | sed 's/.*/- &: removed or changed/' >>"$work/breaks"
	if [ -s "$work/breaks" ]; then
		echo "These changes break programs that were written against release $release:" >&2
		cat "$work/breaks" >&2
		verdict=1
	fi
done <scripts/releases.txt
exit "$verdict"
