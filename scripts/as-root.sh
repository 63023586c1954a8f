#!/bin/sh
# Runs a command as root, with the caller's PATH and the variables that steer the tests.
set -eu
if [ "$(id -u)" = 0 ]; then
	exec "$@"
fi
if ! command -v sudo >/dev/null; then
	echo "This needs root, and there is no sudo: run make as root." >&2
	exit 1
fi
exec sudo env "PATH=$PATH" "CI=${CI:-}" "TINYFIB_TEST_ALL=${TINYFIB_TEST_ALL:-}" "$@"
