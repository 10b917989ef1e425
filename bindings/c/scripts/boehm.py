#!/usr/bin/env python3
"""Runs the programs of bench/ on Boehm's libgc and on Gleaner, and compares time and peak RSS.

Needs libgc-dev, and an installed Gleaner that pkg-config finds. Both use their default settings.
Exits with 1 if the geometric means miss their goals.
"""

import argparse
import os
import shlex
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

BENCH = Path(__file__).resolve().parent.parent / "bench"
PROGRAMS = ["trees", "mixed", "threads"]
COLLECTORS = {"bdw-gc": ["-DBOEHM"], "gleaner": []}
TIME_GOAL, RSS_GOAL = 0.7, 1.1


class Run(NamedTuple):
    seconds: float
    rss_mib: float
    output: bytes


def build(program: str, package: str, folder: Path) -> Path:
    flags = subprocess.check_output(["pkg-config", "--cflags", "--libs", package], text=True)
    binary = folder / f"{program}-{package}"
    source = str(BENCH / f"{program}.c")
    options = ["-O2", "-pthread", *COLLECTORS[package]]
    subprocess.check_call(["cc", *options, source, "-o", str(binary), *shlex.split(flags)])
    return binary


def run(binary: Path) -> Run:
    start = time.perf_counter()
    child = subprocess.Popen([binary], stdout=subprocess.PIPE)
    assert child.stdout
    output = child.stdout.read()
    _, status, usage = os.wait4(child.pid, 0)
    if status != 0:
        sys.exit(f"{binary.name} failed with wait status {status}")
    return Run(time.perf_counter() - start, usage.ru_maxrss / 1024, output)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=5, help="runs of each, for the median")
    runs = max(parser.parse_args().runs, 1)
    print("| program | Boehm s | Gleaner s | ratio | Boehm MiB | Gleaner MiB | ratio |")
    print("|---|---|---|---|---|---|---|")
    times, sizes = [], []
    with tempfile.TemporaryDirectory() as folder:
        for program in PROGRAMS:
            binaries = [build(program, package, Path(folder)) for package in COLLECTORS]
            boehm, ours = zip(*([run(binary) for binary in binaries] for _ in range(runs)))
            if len({result.output for result in boehm + ours}) != 1:
                sys.exit(f"{program} gave different results")
            seconds = [statistics.median(r.seconds for r in side) for side in (boehm, ours)]
            rss = [statistics.median(r.rss_mib for r in side) for side in (boehm, ours)]
            times.append(seconds[1] / seconds[0])
            sizes.append(rss[1] / rss[0])
            print(
                f"| {program} | {seconds[0]:.2f} | {seconds[1]:.2f} | {times[-1]:.2f} "
                f"| {rss[0]:.0f} | {rss[1]:.0f} | {sizes[-1]:.2f} |"
            )
    time_ratio, rss_ratio = statistics.geometric_mean(times), statistics.geometric_mean(sizes)
    print(f"| geometric mean | | | {time_ratio:.2f} | | | {rss_ratio:.2f} |")
    return int(time_ratio > TIME_GOAL or rss_ratio > RSS_GOAL)


if __name__ == "__main__":
    sys.exit(main())
