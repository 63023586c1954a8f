#!/bin/sh
# Stands in for `make deb`, with the program under test.
set -eu
[ "$*" = deb ]
mkdir bin
cp /run/shared/tinyfib bin
DPKG_DEB_COMPRESSOR_TYPE=none exec /run/shared/checkout/scripts/deb.sh bin/tinyfib bin
