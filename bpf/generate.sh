#!/bin/sh
# Compiles one of the programs here and writes it, with its Go bindings, into the calling package.
# Usage, from a go:generate line: generate.sh NAME [bpf2go flags]
set -eu
name=$1
shift
exec go tool bpf2go -cc clang -target bpfel "$@" "$name" "$(dirname "$0")/$name.bpf.c" -- \
	-O2 -mcpu=v3 -Wall -Werror -I"/usr/include/$(uname -m)-linux-gnu"
