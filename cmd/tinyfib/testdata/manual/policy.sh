# shellcheck shell=bash
# The page shows a frame that is denied, for which the status is 1.
tinyfib() { [ "$1" != trace ] || says 'by rule 4 (no-redirects)' command tinyfib "$@"; }
