#!/usr/bin/env bash
# Prints the pg_config to use when none is named: the one on the PATH if it belongs to a supported
# server, or else the newest that Debian's and Ubuntu's packages have installed.
for candidate in pg_config /usr/lib/postgresql/{18,17,16,15}/bin/pg_config; do
    bindir=$("$candidate" --bindir 2>/dev/null) || continue
    if [[ $("$bindir/postgres" --version 2>/dev/null) =~ \ 1[5-8] ]]; then
        echo "$bindir/pg_config"
        exit
    fi
done
echo no-server-is-installed
