#!/usr/bin/env bash
# Runs PostgreSQL's own regression and isolation suites three times, and fails if any result
# differs: without the library loaded, with every statement captured and checked against a limit, and
# with every statement probed first.
# `make server-suites` calls it with a staged server.
#
# The argument is a source tree of the server's major version, in whose src/test/regress the modules
# regress.so, autoinc.so and refint.so have been built.
set -euo pipefail

if [[ ${1:-} == --run ]]; then
    tests=$STAGED_PKGLIBDIR/pgxs/src/test
    # All runs create the extension, so that their catalogs are the same. A test that fails in all
    # is no concern of ours.
    common=(--bindir="$STAGED_BINDIR" --load-extension=resource_estimator)
    cd "$2"
    "$tests/regress/pg_regress" "${common[@]}" --inputdir=regress --dlpath="$PWD/regress" \
        --outputdir="$PWD/regress/out" --schedule=regress/parallel_schedule --max-connections=4 || true
    "$tests/isolation/pg_isolation_regress" "${common[@]}" --inputdir=isolation \
        --outputdir="$PWD/isolation/out" --schedule=isolation/isolation_schedule || true
    for database in regression isolation_regression; do
        "$STAGED_BINDIR/psql" --no-psqlrc --dbname=$database --command='TABLE resource_estimator.status'
    done
    grep --only-matching --text 'probe outcome: .*' "$PGHOST/server.log" | sed 's/ function .*/ function/' |
        sort | uniq --count | sort --numeric-sort --reverse || true
    exit
fi

source=${1:-}
if [[ ! -f $source/src/test/regress/regress.so ]]; then
    echo "Set SOURCE to a PostgreSQL source tree in which src/test/regress has been built." >&2
    exit 1
fi
work=$(mktemp --directory /tmp/resource_estimator-suites.XXXXXX)
chmod a+rx "$work"

run() {
    local name=$1
    shift
    # Results contain paths, so all runs use the same folder. The server writes files into it.
    mkdir "$work/run"
    cp -RL "$source"/src/test/{regress,isolation} "$work/run"
    mkdir -p "$work"/run/{regress,isolation}/out/results
    chmod -R a+rwX "$work/run"
    "$TOOLS/with_cluster" "$(printf '%s\n' 'max_prepared_transactions = 2' "$@")" "$0" --run "$work/run" >"$work/$name.log"
    mv "$work/run" "$work/$name"
    echo "== $name"
    grep -E 'tests (passed|failed)' "$work/$name.log"
}

run without
run with "shared_preload_libraries = resource_estimator" "resource_estimator.track = all" \
    "resource_estimator.max_samples_per_second = -1" "resource_estimator.max_cpu_ms = 1000000000000"
grep -A2 '^ preloaded' "$work/with.log"

cc -shared -fPIC -D_GNU_SOURCE -I "$SERVER_INCLUDEDIR" -o "$work/probe_everything.so" \
    "$(dirname "$0")/../pg_test/src/probe_everything.c"
chmod a+rx "$work/probe_everything.so"
run probed "shared_preload_libraries = 'resource_estimator, $work/probe_everything'" "resource_estimator.track = none"
grep 'probe outcome' "$work/probed.log"

# This test prints seq_tup_read, which includes the rows that a probe reads.
cp "$work"/{without,probed}/isolation/out/results/stats.out

differs=0
for results in {with,probed}/{regress,isolation}/out/results; do
    diff --recursive --unified "$work/without/${results#*/}" "$work/$results" >>"$work/differences" || differs=1
done
if ((differs)); then
    echo "Results differ: see $work/differences" >&2
    exit 1
fi
echo "All $(find "$work"/with/*/out/results -name '*.out' | wc -l) results are the same."
rm -rf "$work"
