#!/usr/bin/env bash
# Runs every suite, even after one has failed, and ends with a count. `make test` calls it with a
# staged server.
set -uo pipefail

log=$(mktemp)
trap 'rm -f "$log"' EXIT
broken=0

suite() {
    echo "== $1"
    shift
    "$@" 2>&1 | tee -a "$log" || broken=1
}

read -ra cargo_tools <<<"$CARGO_TOOLS"
suite "model crate and cluster tests" cargo test "${cargo_tools[@]}" --no-fail-fast
suite "MART beside LightGBM" "$VENV/bin/python" -B bench/python/mart_oracle.py "$TOOLS/resource_bench"
suite "pg_regress, not preloaded" "$TOOLS/with_cluster" "" make --no-print-directory installcheck
suite "pg_regress, preloaded" "$TOOLS/with_cluster" "shared_preload_libraries = resource_estimator" \
    make --no-print-directory installcheck

awk -v broken="$broken" '
    / result: .* passed; / { for (i = 2; i <= NF; i++) { if ($i ~ /^passed/) passed += $(i - 1); if ($i ~ /^failed/) failed += $(i - 1) } }
    /^test [0-9a-z_]+ +\.\.\. ok +[0-9]+ ms/ { passed++ }
    /^test [0-9a-z_]+ +\.\.\. FAILED .*[0-9]+ ms/ { failed++ }
    /^ok [0-9]+ +[-+] / { passed++ }
    /^not ok [0-9]+ +[-+] / { failed++ }
    END { if (broken && !failed) failed = 1; printf "\n%d passed, %d failed\n", passed, failed; exit failed > 0 }
' "$log"
