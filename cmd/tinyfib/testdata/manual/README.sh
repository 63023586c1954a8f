# shellcheck shell=bash
# The program is built, and `make test` is what runs this. The demo gets a smaller fabric.
make() {
	[ "$1" = test ] || says 'Done.' /run/shared/checkout/scripts/demo.sh bin/tinyfib leafspine:spines=1,leaves=2,hosts=1 ebpf
}
