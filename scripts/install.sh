#!/usr/bin/env bash
# Installs the unpacked tarball that holds this script.
# usage: install.sh [--uninstall] [PG_CONFIG]
set -euo pipefail

here=$(dirname "$0")
uninstall=
if [[ ${1:-} == --uninstall ]]; then
    uninstall=1
    shift
fi

major=$(<"$here/PG_MAJOR")
pg_config=${1:-/usr/lib/postgresql/$major/bin/pg_config}
[[ $# -gt 0 || -x $pg_config ]] || pg_config=pg_config
if [[ ! $("$pg_config" --version 2>/dev/null) =~ ^PostgreSQL\ $major[^0-9] ]]; then
    echo "This build is for PostgreSQL $major: pass the path of that server's pg_config." >&2
    exit 1
fi

libraries=$("$pg_config" --pkglibdir)
extensions=$("$pg_config" --sharedir)/extension
if [[ $uninstall ]]; then
    rm -f "$libraries/resource_estimator.so" "$extensions"/resource_estimator{.control,--*.sql}
else
    install -m 755 -t "$libraries" "$here"/lib/*
    install -m 644 -t "$extensions" "$here"/extension/*
    echo "Installed. Run CREATE EXTENSION resource_estimator in a database."
fi
