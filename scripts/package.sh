#!/usr/bin/env bash
# Makes a .deb and a tarball in dist/ from the built extension. `make package` calls it.
set -euo pipefail
umask 022

pg_config=$PGRX_PG_CONFIG_PATH
major=$1
version=$(sed -n "s/^default_version = '\(.*\)'/\1/p" resource_estimator.control)
work=$(mktemp --directory)
trap 'rm -rf "$work"' EXIT
mkdir -p dist

make --silent install DESTDIR="$work/root" PG_CONFIG="$pg_config"
library=$work/root$("$pg_config" --pkglibdir)/resource_estimator.so
strip --strip-unneeded "$library"

name=resource_estimator-$version-pg$major-$(uname -m)
install -D -m 755 -t "$work/$name/lib" "$library"
install -D -m 644 -t "$work/$name/extension" "$work/root$("$pg_config" --sharedir)"/extension/*
install -m 755 scripts/install.sh "$work/$name"
echo "$major" >"$work/$name/PG_MAJOR"
cp -r README.md LICENSE docs "$work/$name"
tar --create --gzip --owner=0 --group=0 --file "dist/$name.tar.gz" --directory "$work" "$name"
echo "dist/$name.tar.gz"

if ! command -v dpkg-deb >/dev/null; then
    echo "There is no dpkg-deb here, so no .deb was made." >&2
    exit
fi

# The package has Debian's layout, whatever the layout of the server that it was built against.
package=postgresql-$major-resource-estimator
architecture=$(dpkg --print-architecture)
install -D -m 644 -t "$work/deb/usr/lib/postgresql/$major/lib" "$library"
install -D -m 644 -t "$work/deb/usr/share/postgresql/$major/extension" "$work/$name"/extension/*
install -D -m 644 LICENSE "$work/deb/usr/share/doc/$package/copyright"
cp -r README.md docs "$work/deb/usr/share/doc/$package"
glibc=$(objdump --private-headers "$library" | grep -o 'GLIBC_[0-9.]\+' | sort --version-sort | tail -n 1)
mkdir "$work/deb/DEBIAN"
cat >"$work/deb/DEBIAN/control" <<END
Package: $package
Version: $version
Architecture: $architecture
Maintainer: ${MAINTAINER:-The resource_estimator project}
Installed-Size: $(du --summarize "$work/deb/usr" | cut -f 1)
Depends: postgresql-$major, libc6 (>= ${glibc#GLIBC_}), libgcc-s1
Section: database
Priority: optional
Description: estimates a query's CPU time and buffer reads before it runs
 A PostgreSQL extension that learns from the server's own workload, reports
 where a query's resources will go, and can refuse or queue heavy statements.
END
file=dist/${package}_${version}_$architecture.deb
dpkg-deb --build --root-owner-group "$work/deb" "$file" >/dev/null
echo "$file"
