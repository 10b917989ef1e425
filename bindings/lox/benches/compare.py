#!/usr/bin/env python3
"""Times each NAME.lox here against NAME.lua, and prints a Markdown table of medians.

Build first: cargo build --release -p gleaner-lox
The runs alternate, and every run of a program must print the same as the others.
"""

import argparse
import statistics
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

HERE = Path(__file__).resolve().parent


class Run(NamedTuple):
    seconds: float
    output: bytes


def run(command: list[str]) -> Run:
    start = time.perf_counter()
    try:
        ended = subprocess.run(command, stdout=subprocess.PIPE)
    except OSError as error:
        sys.exit(f"cannot run {command[0]}: {error.strerror}; see --help")
    if ended.returncode != 0:
        sys.exit(f"{' '.join(command)} ended with status {ended.returncode}")
    return Run(time.perf_counter() - start, ended.stdout)


def main() -> None:
    names = sorted(path.stem for path in HERE.glob("*.lox"))
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("programs", nargs="*", help=f"any of: {', '.join(names)}")
    parser.add_argument("--lox", default=str(HERE.parents[2] / "target/release/lox"))
    parser.add_argument("--lua", default="lua5.4")
    parser.add_argument("--plan", action="append", help="a plan to time; may be repeated")
    parser.add_argument("--runs", type=int, default=5)
    options = parser.parse_args()
    if unknown := set(options.programs) - set(names):
        parser.error(f"no program {', '.join(sorted(unknown))}; there are {', '.join(names)}")
    if options.runs < 1:
        parser.error("--runs must be at least 1")

    print("| program | plan | Lox (s) | Lua (s) | Lox / Lua |")
    print("|---|---|--:|--:|--:|")
    for name in options.programs or names:
        commands = {"lua": [options.lua, str(HERE / f"{name}.lua")]}
        for plan in options.plan or [None]:
            choice = ["--plan", plan] if plan else []
            commands[plan or "default"] = [options.lox, *choice, str(HERE / f"{name}.lox")]
        runs: dict[str, list[Run]] = {label: [] for label in commands}
        for _ in range(options.runs):
            for label, command in commands.items():
                runs[label].append(run(command))
        if len({one.output for series in runs.values() for one in series}) != 1:
            sys.exit(f"{name}: the runs printed different results")

        seconds = {key: statistics.median(one.seconds for one in runs[key]) for key in runs}
        for plan in list(runs)[1:]:
            print(
                f"| `{name}` | {plan} | {seconds[plan]:.3f} | {seconds['lua']:.3f} "
                f"| {seconds[plan] / seconds['lua']:.2f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
