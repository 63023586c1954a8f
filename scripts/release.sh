#!/bin/sh
# Unpacks a release from git into .tools/releases, once, and prints the path of its source or of its program.
# The exit status is 3 if the checkout lacks the history. scripts/releases.txt lists the releases.
# Usage: release.sh source|program COMMIT
set -eu
cd "$(dirname "$0")/.."
wanted=$1 commit=$2
folder=$PWD/.tools/releases/$commit

# The tests and the linters may ask at the same time.
exec 9<scripts/release.sh
flock 9

if [ ! -d "$folder/source" ]; then
	if ! complaint=$(git cat-file -e "$commit^{commit}" 2>&1); then
		echo "this checkout lacks the history of release $commit ($complaint)" >&2
		exit 3
	fi
	rm -rf "$folder"
	mkdir -p "$folder/draft"
	git archive -o "$folder/source.tar" "$commit"
	tar -x -f "$folder/source.tar" -C "$folder/draft"
	rm "$folder/source.tar"
	mv "$folder/draft" "$folder/source"
fi
if [ "$wanted" = program ] && [ ! -x "$folder/program" ]; then
	CGO_ENABLED=0 go build -C "$folder/source" -buildvcs=false -o "$folder/draft" ./cmd/tinyfib
	mv "$folder/draft" "$folder/program"
fi
echo "$folder/$wanted"
