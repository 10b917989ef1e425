#!/bin/bash
# Runs Debian's static SQLite, unmodified, with and without gleaner-wrap. Fails unless the results
# agree and RSS stays under 200 MB. Needs libsqlite3-dev, and a Gleaner that pkg-config finds.
set -euo pipefail
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cc -O2 -c "$(dirname "$0")/sqlite.c" -o "$work/main.o"
cc "$work/main.o" -l:libsqlite3.a -lm -o "$work/plain"
cc "$work/main.o" -l:libsqlite3.a -lm $(pkg-config --libs gleaner-wrap) -o "$work/wrapped"
for program in plain wrapped; do
    printf '%s: ' $program
    "$work/$program" 2>&1 > "$work/$program.out"
done
cmp "$work/plain.out" "$work/wrapped.out"
[ "$(tail -1 "$work/wrapped.out")" = ok ]
echo "$(wc -l < "$work/wrapped.out") lines of results agree"
