#!/busybox sh
# shellcheck shell=sh
# The first process of test-vm.sh's guest. If it fails, the kernel panics and there is no verdict.
set -eu
/busybox mkdir -p /bin /host /changes /new
/busybox --install -s /bin
export PATH=/usr/sbin:/usr/bin:/sbin:/bin
{ read -r modules && read -r folder && read -r tests && read -r pattern; } </job
while read -r module; do insmod "/$module"; done </modules

# The guest may write anywhere: its changes stay in its memory.
mount -t 9p -o trans=virtio,ro,cache=loose,msize=512000 root /host
mount -t tmpfs changes /changes
mkdir /changes/files /changes/work
mount -t overlay -o lowerdir=/host,upperdir=/changes/files,workdir=/changes/work root /new
mount -t proc proc /new/proc
mount -t sysfs sys /new/sys
mount -t devtmpfs dev /new/dev
mount -t tmpfs run /new/run
mkdir -p /new/usr/lib/modules /new/run/tmp
mount -o bind "/host$modules" /new/usr/lib/modules

# Open vSwitch 3.1 counts no CPUs in the first ten seconds after booting. A kernel datapath that it opens
# then has no handler, and loses every frame.
until [ "$(cut -d . -f 1 /new/proc/uptime)" -ge 10 ]; do sleep 0.2; done

export CI=true TINYFIB_TEST_VM=true TMPDIR=/run/tmp
# shellcheck disable=SC2016 # for the inner shell
exec switch_root /new /bin/sh -c '
	modprobe tun && cd "$1" && "$2" -test.v -test.parallel 1 -test.run "$3"
	echo "test-vm verdict: $?"
	echo o >/proc/sysrq-trigger
	sleep 60' sh "$folder" "$tests" "$pattern"
