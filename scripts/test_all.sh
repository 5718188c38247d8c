#!/usr/bin/env bash
# Runs `make test` on each of the given major versions, then pg_upgrade from the first to the
# last, and ends with the count over all of them.
set -uo pipefail

log=$(mktemp)
trap 'rm -f "$log"' EXIT
passed=0
failed=0
configs=()

for major in "$@"; do
    echo "==== PostgreSQL $major"
    configs+=("$(scripts/server.sh "$major")") || exit 1
    make --no-print-directory test PG_CONFIG="${configs[-1]}" 2>&1 | tee "$log"
    if [[ $(grep -E '^[0-9]+ passed, [0-9]+ failed$' "$log") =~ ([0-9]+)\ passed,\ ([0-9]+) ]]; then
        ((passed += BASH_REMATCH[1], failed += BASH_REMATCH[2]))
    else
        ((failed += 1))
    fi
done

if (($# > 1)); then
    echo "==== pg_upgrade from $1 to ${*: -1}"
    # shellcheck disable=SC2016
    upgrade='OLD_BINDIR=$STAGED_BINDIR PGRX_PG_CONFIG_PATH=$0 scripts/staged.sh \
        cargo test $CARGO_TOOLS --test cluster -- --ignored pg_upgrade'
    if PGRX_PG_CONFIG_PATH=${configs[0]} scripts/staged.sh bash -c "$upgrade" "${configs[-1]}"; then
        ((passed += 1))
    else
        ((failed += 1))
    fi
fi

printf '\n%d passed, %d failed\n' "$passed" "$failed"
((failed == 0))
