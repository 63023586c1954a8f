#!/bin/sh
# Builds the Debian package of a tinyfib program, and prints its path.
# Usage: deb.sh PROGRAM FOLDER. VERSION and DEBEMAIL go into the package if they are set.
set -eu
program=$(realpath "$1") out=$(realpath "$2")
cd "$(dirname "$0")/.."
umask 022

if ! command -v dpkg-deb >/dev/null; then
	echo "Building the package needs Debian's dpkg-deb." >&2
	exit 1
fi
version=${VERSION:-$(TZ=UTC git log -1 --date=format-local:%Y%m%d%H%M%S --format='0~git%cd.%h' 2>/dev/null || echo 0~unknown)}
architecture=$(dpkg --print-architecture)
root=$(mktemp -d)
trap 'rm -rf "$root"' EXIT
trap 'exit 130' INT TERM HUP
chmod 755 "$root"

put() { install -D -m "$1" "$2" "$root/$3"; }

put 755 "$program" usr/bin/tinyfib
for folder in opt/cni/bin usr/lib/cni; do
	mkdir -p "$root/$folder"
	ln -sr "$root/usr/bin/tinyfib" "$root/$folder/tinyfib-cni"
done
for service in tinyfib-agent tinyfib-planner; do
	put 644 "packaging/$service.service" "lib/systemd/system/$service.service"
	put 644 "packaging/$service.default" "etc/default/$service"
done
put 644 packaging/tinyfib-renew.service lib/systemd/system/tinyfib-renew.service
put 644 packaging/tinyfib.sysusers usr/lib/sysusers.d/tinyfib.conf
put 644 packaging/alerts.yml usr/share/tinyfib/alerts.yml
mkdir "$root/etc/tinyfib"
for completion in bash:bash-completion/completions/tinyfib zsh:zsh/vendor-completions/_tinyfib fish:fish/vendor_completions.d/tinyfib.fish; do
	file=$root/usr/share/${completion#*:}
	mkdir -p "${file%/*}"
	"$program" completion "${completion%%:*}" >"$file"
done
put 644 LICENSE usr/share/doc/tinyfib/copyright
# The manual keeps its layout, so that its links hold.
for file in README.md LICENSE bpf/LICENSE api/*.proto docs/*.* docs/plots/* examples/* packaging/alerts.yml; do
	put 644 "$file" "usr/share/doc/tinyfib/$file"
done

size=$(du -sk "$root" | cut -f 1)
put 755 packaging/postinst.sh DEBIAN/postinst
put 755 packaging/prerm.sh DEBIAN/prerm
(cd "$root" && find etc -type f -printf '/%p\n' | sort >DEBIAN/conffiles)
{
	cat packaging/control
	printf '%s\n' "Version: $version" "Architecture: $architecture" "Installed-Size: $size" "Maintainer: tinyfib <${DEBEMAIL:-root@localhost}>"
} >"$root/DEBIAN/control"

package=$out/tinyfib_${version}_$architecture.deb
dpkg-deb --root-owner-group --build "$root" "$package" >/dev/null
# Only the newest stays, so that tinyfib_*.deb names one file.
find "$out" -maxdepth 1 -name 'tinyfib_*.deb' ! -name "${package##*/}" -delete
echo "$package"
