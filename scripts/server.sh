#!/usr/bin/env bash
# Prints the pg_config of a server of the given major version. One that the system lacks is
# installed from conda-forge with micromamba. That build has no JIT.
set -euo pipefail

major=$1
packaged=/usr/lib/postgresql/$major/bin
# The build has its own path compiled in, so the server's account must be able to read it there.
folder=/var/tmp/resource_estimator-$UID/servers/$major

if [[ -x $packaged/postgres ]]; then
    echo "$packaged/pg_config"
    exit
fi
mkdir -p "${folder%/servers/*}"
[[ -O ${folder%/servers/*} ]] || { echo "${folder%/servers/*} belongs to another user." >&2; exit 1; }
if [[ ! -x $folder/bin/pg_config ]]; then
    command -v micromamba >/dev/null ||
        { echo "Install postgresql-$major, or micromamba to fetch it with." >&2; exit 1; }
    micromamba create --quiet --yes --prefix "$folder" --override-channels --channel conda-forge \
        "postgresql=$major" >&2
    chmod -R a+rX "${folder%/servers/*}"
fi
# The build's headers ask for this one, which glibc has merged into locale.h.
[[ -e $folder/include/server/xlocale.h ]] || echo '#include <locale.h>' > "$folder/include/server/xlocale.h"
echo "$folder/bin/pg_config"
