#!/bin/bash
# Installs the library with each plan named, and uses it through pkg-config as a user would.
# Needs make, pkg-config and a C++ compiler. PROFILE=dev is quicker than the default.
set -euo pipefail
cd "$(dirname "$0")/.."
prefix=$(mktemp -d)
trap 'rm -rf "$prefix"' EXIT
export PKG_CONFIG_PATH=$prefix/lib/pkgconfig

for header in include/*.h; do
    c++ -std=c++17 -pedantic -Wall -Wextra -Werror -fsyntax-only -xc++ "$header"
done

for plan in "${@:-generational}"; do
    make --silent install PREFIX="$prefix" PLAN="$plan"
    cc -O2 examples/interpreter.c $(pkg-config --cflags --libs gleaner) -o "$prefix/interpreter"
    for options in stress=7,verify=on stress=random,verify=on max_heap=1M; do
        GLEANER_OPTIONS=$options "$prefix/interpreter" 2> "$prefix/log" | diff - <(printf '1240\n42\n')
        grep "^$plan: [1-9]" "$prefix/log"
    done
done

cc examples/leaky.c $(pkg-config --libs gleaner-wrap) -o "$prefix/leaky"
GLEANER_OPTIONS=find_leaks "$prefix/leaky" 2> "$prefix/log"
grep -m1 'leak: .* of 1000 bytes' "$prefix/log"
