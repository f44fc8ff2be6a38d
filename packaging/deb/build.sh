#!/usr/bin/env bash
# Builds a Debian package, and prints its path.
#
#   packaging/deb/build.sh [OUTPUT_DIRECTORY]
#
# Needs dpkg-dev. RAILYARD_BIN names the directory of the binaries. Without it, they are built in
# target/release. DEBFULLNAME and DEBEMAIL name the maintainer.
set -euo pipefail
umask 022

repository=$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd)
output=$(realpath -m "${1:-$repository/target/deb}")
if [[ -z ${RAILYARD_BIN-} ]]; then
    (cd "$repository" && cargo build --release --locked --target-dir target)
    RAILYARD_BIN=$repository/target/release
fi
binaries=$(realpath "$RAILYARD_BIN")

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
root=$work/root
share=$root/usr/share
cd "$repository"

mkdir -p "$share"/{bash-completion/completions,zsh/vendor-completions,fish/vendor_completions.d}
for name in railyard railyard-fault railyard-bench; do
    install -D --strip "$binaries/$name" "$root/usr/bin/$name"
    "$binaries/$name" --man-pages "$share/man/man1"
    "$binaries/$name" --completions bash >"$share/bash-completion/completions/$name"
    "$binaries/$name" --completions zsh >"$share/zsh/vendor-completions/_$name"
    "$binaries/$name" --completions fish >"$share/fish/vendor_completions.d/$name.fish"
done
gzip -9n "$share"/man/man1/*
install -D -m 644 -t "$root/lib/systemd/system" packaging/systemd/railyard{.service,.socket,-attach@.service,-backup.service,-backup.timer}
install -D -t "$root/usr/libexec/railyard" packaging/systemd/release-devices
install -D -m 644 packaging/systemd/sysusers.conf "$root/usr/lib/sysusers.d/railyard.conf"
install -D -m 644 -t "$share/doc/railyard" README.md
cat - LICENSE-MIT >"$share/doc/railyard/copyright" <<END
Railyard is under the Apache License, Version 2.0, which is in /usr/share/common-licenses/Apache-2.0,
or at your option under the MIT License, which follows.

END
cp -r --no-preserve=mode --parents docs configs packaging/examples "$share/doc/railyard"
install -D -t "$root/DEBIAN" packaging/deb/{postinst,prerm}

# dpkg-shlibdeps works only in what looks like a source package.
cd "$work"
mkdir debian
touch debian/control
libraries=$(dpkg-shlibdeps -O "$root"/usr/bin/*)
version=$("$binaries/railyard" --version | cut -d ' ' -f 2)
architecture=$(dpkg --print-architecture)
maintainer="${DEBFULLNAME:-Local build} <${DEBEMAIL:-local-build@example.org}>"
gzip -9n >"$share/doc/railyard/changelog.gz" <<END
railyard ($version) unstable; urgency=medium

  * Built from the source of version $version.

 -- $maintainer  $(date --rfc-email ${SOURCE_DATE_EPOCH:+"--date=@$SOURCE_DATE_EPOCH"})
END
cat >"$root/DEBIAN/control" <<END
Package: railyard
Version: $version
Architecture: $architecture
Maintainer: $maintainer
Installed-Size: $(du -sk "$root" | cut -f 1)
Depends: ${libraries#shlibs:Depends=}, systemd | systemd-sysusers
Recommends: nbd-client
Suggests: fio, libnbd-bin, librados2, nbdkit, openssh-client, qemu-utils
Section: admin
Priority: optional
Description: NBD server with RAID-4 over emulated robotic disc libraries
 Railyard serves one large, thin, checksummed drive from a few directories.
 Its drives, pickers and discs can be made slow, or made to fail.
END

mkdir -p "$output"
package=$output/railyard_${version}_$architecture.deb
dpkg-deb --root-owner-group -Zgzip --build "$root" "$package" >&2
echo "$package"
