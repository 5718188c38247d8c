#!/usr/bin/env bash
# Fuzzes each decoder for the given number of seconds, starting from real samples and models.
set -euo pipefail

export PATH=$CACHE/fuzz/bin:$PATH
command -v cargo-fuzz >/dev/null || cargo install --locked --root "$CACHE/fuzz" cargo-fuzz

mkdir -p "$CACHE"/fuzz/{sample,model}
cp data/builtin.model "$CACHE/fuzz/model/"
for file in model/tests/samples/*.samples; do
    # The corpus gets the first sample of each file, which follows its four bytes of length.
    length=$(od --address-radix=n --format=u4 --read-bytes=4 "$file")
    head --bytes=$((length + 4)) "$file" | tail --bytes=+5 >"$CACHE/fuzz/sample/$(basename "$file")"
done

# The model crate has no unsafe code for a sanitizer to watch, so the stable compiler is enough.
for target in sample model; do
    cargo fuzz run --sanitizer none --debug-assertions "$target" "$CACHE/fuzz/$target" -- \
        -max_total_time="$1" -timeout=5 -rss_limit_mb=1000 -print_final_stats=1
done
