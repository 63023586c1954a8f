#!/bin/sh
# Makes a machine of a network namespace and new mount and UTS namespaces. Its root is this machine's,
# and all that it writes stays in its memory. Usage: boot.sh NAME SCRATCH SHARED
set -eu
name=$1 scratch=$2 shared=$3 root=$2/root
mount -t tmpfs scratch "$scratch"
mkdir "$scratch/files" "$scratch/work" "$root"
mount -t overlay -o "lowerdir=/,upperdir=$scratch/files,workdir=$scratch/work" root "$root"
mount -t proc proc "$root/proc"
mount -t sysfs sys "$root/sys"
mount -t bpf -o mode=700 bpf "$root/sys/fs/bpf"
mount --rbind /dev "$root/dev"
mount -t tmpfs -o mode=755 run "$root/run"
# Nothing of a tinyfib or an Open vSwitch that this machine runs may show through.
for folder in etc/tinyfib etc/openvswitch var/lib/openvswitch var/lib/tinyfib var/lib/tinyfib-planner; do
	[ ! -d "$root/$folder" ] || mount -t tmpfs -o mode=755 empty "$root/$folder"
done
mkdir "$root/run/shared"
mount --bind "$shared" "$root/run/shared"
hostname "$name"
cd "$root"
pivot_root . mnt
umount -l /mnt
echo booted
exec sleep infinity
