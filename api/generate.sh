#!/bin/sh
# Generates this package from its .proto files, with the plugins that go.mod pins.
set -eu
protoc --plugin=protoc-gen-go="$(go tool -n protoc-gen-go)" --go_out=paths=source_relative:. \
	--plugin=protoc-gen-connect-go="$(go tool -n protoc-gen-connect-go)" \
	--connect-go_out=paths=source_relative,package_suffix=:. ./*.proto
# The compiler's own version changes nothing else, and would make the files look stale elsewhere.
sed -i '/^\/\/[[:space:]]*protoc  *v/d' ./*.pb.go
