#!/usr/bin/env python3
"""Writes and analyses snapshots of growing size, and fails unless time and memory are linear.

Run `cargo build --release -p gleaner-lox -p gleaner-cli` first. The largest default size needs 2 GiB
of memory and 600 MB in the temporary folder. On a terminal, both programs show their progress.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

HERE = Path(__file__).resolve().parent

# How much more an object may cost in the largest heap than in the smallest, for caches and noise.
SLACK = 2.5
RUNS = 3


def run(*command: str | Path) -> tuple[str, float, int]:
    """The command's output, its time in seconds, and its peak memory in bytes."""
    start = time.monotonic()
    child = subprocess.Popen(command, stdout=subprocess.PIPE, text=True)
    assert child.stdout
    output = child.stdout.read()
    _, status, usage = os.wait4(child.pid, 0)
    if status != 0:
        sys.exit(f"{command[0]} failed")
    return output, time.monotonic() - start, usage.ru_maxrss * 1024


def measure_once(binaries: Path, folder: Path, count: int) -> list[float]:
    """The file's size, then the time and the memory to write it, and the same to read it."""
    script, snapshot = folder / "large.lox", folder / "large.heapsnapshot"
    script.write_text(f'var COUNT = {count}; var FILE = "{snapshot}";\n' + (HERE / "large.lox").read_text())
    printed, _, writer_memory = run(binaries / "lox", script)
    answer, seconds, memory = run(binaries / "gleaner", "heap", snapshot, "--json")
    types = {row["type"]: row for row in json.loads(answer)["types"]}
    assert types["Link"]["objects"] == types["Item"]["objects"] == count // 2
    assert types["Link"]["retained"] == types["Link"]["bytes"], "the array holds the items too"
    return [snapshot.stat().st_size, float(printed), writer_memory, seconds, memory]


def measure(binaries: Path, folder: Path, count: int) -> list[float]:
    """Prints a row of medians, and returns the costs for each object."""
    runs = [measure_once(binaries, folder, count) for _ in range(RUNS)]
    size, writing, writer_memory, reading, memory = costs = [median(column) for column in zip(*runs)]
    print(
        f"| {count:,} | {size / 1e6:.0f} MB | {writing:.2f} s | {writer_memory / 1e6:.0f} MB "
        f"| {reading:.2f} s | {memory / 1e6:.0f} MB |",
        flush=True,
    )
    return [cost / count for cost in costs]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--binaries", type=Path, default=HERE.parents[1] / "target/release")
    parser.add_argument("counts", type=int, nargs="*", default=[1_000_000, 3_000_000, 10_000_000])
    arguments = parser.parse_args()
    print("| objects | file | taking and writing | peak of `lox` | `gleaner heap` | its peak |")
    print("|--:|--:|--:|--:|--:|--:|", flush=True)
    with tempfile.TemporaryDirectory() as folder:
        costs = [measure(arguments.binaries, Path(folder), count) for count in sorted(arguments.counts)]
    if any(large > SLACK * small for small, large in zip(costs[0], costs[-1])):
        sys.exit("a cost grows faster than the heap")


if __name__ == "__main__":
    main()
