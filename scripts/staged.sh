#!/usr/bin/env bash
# Runs a command with STAGED_BINDIR set to a private copy of the server's installation that has
# this build of the extension in it. The real installation is only read. STAGED_PKGLIBDIR names the
# copy's libraries, and SERVER_INCLUDEDIR the server's headers.
#
# The server finds its libraries and extensions relative to its own executable, so the programs
# are copied; a system installation's other files are linked.
set -euo pipefail

pg_config=${PGRX_PG_CONFIG_PATH:-$("$(dirname "$0")/pg_config.sh")}
stage=$(mktemp --directory /tmp/resource_estimator-stage.XXXXXX)

clean_up() {
    # A command that was interrupted leaves its servers running, in folders of their own.
    local pid data
    for pid in $(pgrep --full "^$stage/.*/postgres -D" || true); do
        data=$(readlink "/proc/$pid/cwd") || continue
        kill -QUIT "$pid" && tail --pid="$pid" --follow /dev/null
        [[ $data == /tmp/resource_estimator.*/data ]] && rm -rf "${data%/data}"
    done
    rm -rf "$stage"
}
trap clean_up EXIT

bindir=$("$pg_config" --bindir)
mkdir -p "$stage$bindir"
if [[ $(basename "$(dirname "$bindir")") == usr ]]; then
    cp -L "$bindir"/{postgres,initdb,psql,pgbench,pg_*} "$stage$bindir"
else
    cp -L "$bindir"/* "$stage$bindir"
fi
for folder in "$("$pg_config" --pkglibdir)" "$("$pg_config" --sharedir)"; do
    mkdir -p "$stage$folder"
    # The server's account may not be able to follow a link into a home folder.
    if [[ $folder == /usr/* ]]; then link=(--symbolic-link); else link=(); fi
    cp --recursive "${link[@]}" --no-clobber "$folder/." "$stage$folder"
done
make --silent --no-print-directory -C "$(dirname "$0")/.." uninstall install DESTDIR="$stage" PG_CONFIG="$pg_config"
chmod -R a+rX "$stage"
# A server that scripts/server.sh installed looks in its own folder even when it is copied. That
# folder is private to this project, so the extension goes there too.
if [[ $bindir == /var/tmp/resource_estimator-$UID/servers/* ]]; then
    make --silent --no-print-directory -C "$(dirname "$0")/.." uninstall install PG_CONFIG="$pg_config"
fi

# A server from outside the system's packages must not get the system's libpq, which may be older.
# A build from conda-forge finds its own, in a folder that also has many libraries of other programs.
libdir=$("$pg_config" --libdir)
[[ $libdir == /usr/* || -d $libdir/../conda-meta ]] || export LD_LIBRARY_PATH=$stage$libdir${LD_LIBRARY_PATH:+:$LD_LIBRARY_PATH}

STAGED_BINDIR=$stage$bindir STAGED_PKGLIBDIR=$stage$("$pg_config" --pkglibdir) \
    SERVER_INCLUDEDIR=$("$pg_config" --includedir-server) "$@"
