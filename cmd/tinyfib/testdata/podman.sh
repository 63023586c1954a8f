#!/bin/sh
# Runs a container with podman, in mount and PID namespaces of its own, and prints what it and the planner see.
# Usage: podman.sh FOLDER CNI_PATH, where FOLDER has the configuration of the network "fabric".
set -eu
mkdir "$1/podman"
mount -t tmpfs tmpfs "$1/podman"
cd "$1/podman"
mkdir networks run lib shm root root/bin
cp ../fabric.conflist networks
# Nothing of podman's may reach the machine. Only the planner's socket is needed of /run.
mkdir run/tinyfib
mount --rbind /run/tinyfib run/tinyfib
mount --rbind run /run
mount --bind lib /var/lib
mount --bind shm /dev/shm
mountpoint -q /sys/fs/cgroup || mount -t cgroup2 -o ro none /sys/fs/cgroup
mount -o remount,bind,ro /sys/fs/cgroup
cat >containers.conf <<EOF
[containers]
cgroups = "disabled"
default_ulimits = []
default_sysctls = []
[network]
network_backend = "cni"
network_config_dir = "$PWD/networks"
cni_plugin_dirs = ["${2%%:*}", "${2#*:}"]
[engine]
runtime = "crun"
cgroup_manager = "cgroupfs"
events_logger = "none"
EOF
export CONTAINERS_CONF="$PWD/containers.conf" STORAGE_DRIVER=vfs

busybox=$(command -v busybox)
cp "$busybox" root/bin
for library in $(ldd "$busybox" 2>/dev/null | grep -o '/[^ ]*'); do
	cp --parents "$library" root
done
podman run --detach --name shop --network fabric --mac-address 02:00:00:00:00:77 --cap-add NET_RAW --rootfs "$PWD/root" /bin/busybox sleep 600
podman exec shop /bin/busybox ip link show eth0
podman exec shop /bin/busybox ping -c 1 -w 20 10.0.0.2
tinyfib endpoint list
podman rm --force --time 0 shop
