#!/usr/bin/env bash
# Runs the tests of shared heaps under ThreadSanitizer, on the plans that mark in the background or
# on the plans given. The standard library is not instrumented, so the collector takes its locks in
# a form that the sanitizer can follow.
set -euo pipefail
cd "$(dirname "$0")/../../.."

export RUSTC_BOOTSTRAP=1
export TSAN_OPTIONS="halt_on_error=1 suppressions='$PWD/bindings/rust/tests/tsan.supp'"
export RUSTFLAGS='-Zsanitizer=thread -Cforce-frame-pointers=yes -Cunsafe-allow-abi-mismatch=sanitizer --cfg=thread_sanitizer'
target=$(rustc --print host-tuple)
(($#)) || set -- concurrent gen-concurrent
for plan; do
    echo "==> $plan"
    cargo test -q -p gleaner-rust --features "$plan" --test api --target "$target" \
        --target-dir target/sanitize-thread -- --test-threads=1 threads::
done
