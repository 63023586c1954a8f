#!/bin/sh
# Runs lab tests under Debian's own kernel, which has Open vSwitch's datapath and lacks TCX. The
# machine is emulated, has no network, and sees this one's files read-only, so it needs no root.
# Usage: test-vm.sh [PATTERN [FOLDER]], for the tests that `go test -run PATTERN ./FOLDER` would run.
set -eu
cd "$(dirname "$0")/.."
pattern=${1:-^TestVM}
folder=${2:-cmd/tinyfib}
limit=${VM_TIMEOUT:-1200}
cache=$PWD/.tools/vm

fail() {
	echo "test-vm: $*" >&2
	exit 1
}

# unpack puts a package's files in the cache, without installing it.
unpack() {
	[ ! -d "$cache/$1" ] || return 0
	echo "Fetching $1 into .tools/vm"
	mkdir "$work/$1"
	(cd "$work/$1" && apt-get download -qq "$1") || fail "cannot fetch $1: run 'apt-get update' as root, and try again"
	dpkg-deb -x "$work/$1"/*.deb "$work/$1/files"
	[ ! -d "$work/$1/files/boot" ] || depmod -b "$work/$1/files" "${1#linux-image-}"
	mv "$work/$1/files" "$cache/$1"
}

[ "$(dpkg --print-architecture)" = amd64 ] || fail "this needs Debian on amd64, as the guest runs this machine's programs"
package=$(apt-cache depends linux-image-amd64 | sed -n 's/^ *Depends: \(linux-image-[0-9].*\)/\1/p')
[ -n "$package" ] || fail "apt knows no linux-image-amd64: run 'apt-get update' as root, and try again"
release=${package#linux-image-}

mkdir -p "$cache"
work=$(mktemp -d "$cache/run.XXXXXX")
trap 'rm -rf "$work"' EXIT
trap 'exit 130' INT TERM HUP
unpack "$package"
unpack busybox-static
go test -c -vet=off -o "$work/tests" "./$folder"

# The initramfs has only the modules that lead to the root. The kernel loads the others on demand.
mkdir "$work/initramfs"
cp "$(find "$cache/busybox-static" -type f -name busybox -path '*/bin/*')" "$work/initramfs/busybox"
cp scripts/vm-init.sh "$work/initramfs/init"
modprobe -d "$cache/$package" -S "$release" --show-depends -a virtio_pci 9pnet_virtio 9p overlay |
	sed -n 's/^insmod \(.*[^ ]\) *$/\1/p' | awk '!seen[$0]++' | while read -r module; do
	cp "$module" "$work/initramfs"
	basename "$module"
done >"$work/initramfs/modules"
printf '%s\n' "$cache/$package/lib/modules" "$PWD/$folder" "$work/tests" "$pattern" >"$work/initramfs/job"
(cd "$work/initramfs" && find . | cpio --quiet -o -H newc -R 0:0) >"$work/initrd"

# With -icount the guest's clock follows its instructions, so a busy host trips none of its timeouts.
echo "Booting Linux $release"
{
	timeout --foreground -k 10 "$limit" qemu-system-x86_64 -accel tcg -icount shift=1 -m 2048 -nodefaults -nic none -display none -serial stdio -no-reboot \
		-kernel "$cache/$package/boot/vmlinuz-$release" -initrd "$work/initrd" -append 'console=ttyS0 quiet panic=-1 mitigations=off' \
		-virtfs local,path=/,mount_tag=root,security_model=none,readonly=on,multidevs=remap </dev/null && status=0 || status=$?
	echo "$status" >"$work/status"
} | sed -u 's/\r$//' | tee "$work/console"

case $(cat "$work/status") in
0) ;;
124 | 137) fail "the guest had not finished after $limit s: VM_TIMEOUT gives it longer" ;;
*) fail "QEMU failed" ;;
esac
grep -q '^test-vm verdict: ' "$work/console" || fail "the guest stopped without a verdict"
grep -qx 'test-vm verdict: 0' "$work/console" || fail "tests failed"
if ! grep -q '^--- PASS' "$work/console" || grep -q 'no tests to run' "$work/console"; then
	fail "no test matches $pattern"
fi
echo "test-vm passed on Linux $release"
