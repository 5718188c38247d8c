#!/usr/bin/env bash
# Checkouts share one target folder, and cargo tells their sources apart only by modification
# time. So when another checkout has built last, our own crates are cleaned out of it.
set -euo pipefail

stamp=$CARGO_TARGET_DIR/last-checkout
if [[ $(cat "$stamp" 2>/dev/null) != "$PWD" ]]; then
    cargo clean --quiet --release -p resource_estimator -p resource_model -p pg_test -p resource_bench
    mkdir -p "$CARGO_TARGET_DIR"
    echo "$PWD" >"$stamp"
fi
