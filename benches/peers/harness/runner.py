"""Builds the two programs, and runs each measurement in a process of its own."""

import json
import mmap
import os
import platform
import re
import statistics
import subprocess
import sys
from argparse import Namespace
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from .results import BASELINES, CONTROL, PEERS, SELF_SIZED, WITH_STEPS, Results, Row, Run, is_plan

PACKAGE = Path(__file__).resolve().parents[1]
DEFAULT_PLANS = ["generational", "gen-concurrent"]
FAILURES = {1: "wrong result", 3: "out of memory"}
BAD_ARGUMENTS = 2
# With metadata, the most that any collector touches for each unit of heap factor.
BYTES_PER_FACTOR = 280 << 20


def rows(workloads: Sequence[str], factors: Sequence[float], modes: Sequence[bool]) -> list[Row]:
    throughput = [Row(name, factor, False) for factor in factors for name in workloads]
    latency = [Row(name, factors[0], True) for name in workloads if name in WITH_STEPS]
    return [row for row in throughput + latency if row.latency in modes]


def output(command: Sequence[str | Path], advice: str = "") -> str:
    ended = subprocess.run(command, stdout=subprocess.PIPE, text=True, cwd=PACKAGE)
    if ended.returncode != 0:
        sys.exit(f"error: {' '.join(map(str, command))} failed{advice}")
    return ended.stdout


def conditions(quick: bool) -> dict[str, str]:
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    prefixes = ("GLEANER_OPTIONS", "MMTK_", "GC_", "RUSTFLAGS", "CARGO_PROFILE_RELEASE_")
    settings = [f"{key}={value}" for key, value in os.environ.items() if key.startswith(prefixes)]
    return {
        "machine": f"{len(os.sched_getaffinity(0))} cores of {model[1] if model else 'unknown'}",
        "system": f"{platform.system()} {platform.release()}",
        "compiler": " ".join(output(["rustc", "--version"]).split()[:2]),
        "workloads": "quick" if quick else "full size",
        "environment": " ".join(sorted(settings)) or "no settings",
    }


def cargo_build(manifest: Path, advice: str = "") -> Path:
    command = ["cargo", "build", "--release", "--message-format=json-render-diagnostics"]
    messages = map(json.loads, output([*command, "--manifest-path", manifest], advice).splitlines())
    return Path([message["executable"] for message in messages if message.get("executable")][-1])


def warm_memory(size: int) -> None:
    """A virtual machine's host takes back idle pages, and no run should pay to fetch them again."""
    with mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE) as memory:
        try:
            memory.madvise(mmap.MADV_HUGEPAGE)
        except OSError:
            pass  # Without huge pages this is only slower.
        memory[:: mmap.PAGESIZE] = bytes(len(range(0, size, mmap.PAGESIZE)))


class Programs(NamedTuple):
    gleaner: Path
    peers: Path
    # The seconds that a run is given.
    timeout: float

    @staticmethod
    def build(gleaner: Path | None, peers: Path | None, timeout: float) -> "Programs":
        """Builds whichever is not given."""
        advice = "; if it could not link with -lgc, install libgc (in Debian, libgc-dev)"
        return Programs(
            gleaner.resolve(True) if gleaner else cargo_build(PACKAGE / "../../cli/Cargo.toml"),
            peers.resolve(True) if peers else cargo_build(PACKAGE / "Cargo.toml", advice),
            timeout,
        )

    def plans(self, wanted: list[str] | None) -> list[str]:
        known = [line.split()[0] for line in output([self.gleaner, "plans"]).splitlines()[1:]]
        if wanted == ["all"]:
            return [plan for plan in known if plan != "nogc"]
        if unknown := [plan for plan in wanted or DEFAULT_PLANS if plan not in known]:
            sys.exit(f"error: {self.gleaner} has {', '.join(known)}, and no {unknown[0]}")
        return wanted or DEFAULT_PLANS

    def run(self, row: Row, collector: str, quick: bool) -> Run:
        if is_plan(collector):
            command = [str(self.gleaner), "bench", row.workload, "--json", "--plan", collector]
        else:
            command = [str(self.peers), row.workload, "--collector", collector]
        is_fixed = row.factor != SELF_SIZED
        command += ["--heap-factor", str(row.factor)] if is_fixed else ["--default-sizing"]
        command += ["--latency"] * row.latency + ["--quick"] * quick
        # After that much memory is freed, such a host may stall busy threads for tens of milliseconds.
        if not row.latency:
            warm_memory(int(BYTES_PER_FACTOR * min(row.factor or 3, 8) / (16 if quick else 1)))
        return self.execute(row, collector, command)

    def control(self, row: Row, runs: Sequence[Run]) -> Run:
        """The longer a run, the worse the stalls that it meets. So this lasts as long as the plans do."""
        finished = [run for run in runs if not run.failure]
        plans = [run for run in finished if is_plan(run.collector)] or finished
        length = statistics.median([run.figures["wall_ms"] for run in plans] or [0])
        return self.execute(row, CONTROL, [str(self.peers), CONTROL, str(round(length))])

    def execute(self, row: Row, collector: str, command: list[str]) -> Run:
        try:
            ended = subprocess.run(command, capture_output=True, text=True, timeout=self.timeout)
        except subprocess.TimeoutExpired:
            return Run(row, collector, {}, "timeout")
        if ended.returncode == BAD_ARGUMENTS:
            sys.exit(f"{ended.stderr}error: {' '.join(command)} was refused")
        if ended.returncode != 0:
            return Run(row, collector, {}, FAILURES.get(ended.returncode, "crash"))
        return Run(row, collector, json.loads(ended.stdout))

    def alternate(
        self, so_far: Results, rows: Sequence[Row], collectors: Sequence[str], options: Namespace
    ) -> Iterator[Run]:
        """Rounds are outermost, so that a slow spell of the machine spoils one run of each."""

        def is_due(number: int, row: Row, collector: str) -> bool:
            if collector in BASELINES:
                return row.workload in BASELINES[collector][1] and row.factor != SELF_SIZED
            if number == 0 or collector not in PEERS:
                return True
            return (so_far.ratio(row, collector) or float("inf")) <= options.drop_above

        def turn(number: int, row: Row) -> Iterator[Run]:
            due = [collector for collector in collectors if is_due(number, row, collector)]
            runs = []
            for collector in reversed(due) if number % 2 else due:
                runs.append(self.run(row, collector, options.quick))
                yield runs[-1]
            if row.latency:
                yield self.control(row, runs)

        for number in range(options.rounds):
            for run in (run for row in rows for run in turn(number, row)):
                what = f"{run.row.workload} at {run.row.heap()}{', worst step' * run.row.latency}"
                outcome = run.failure or f"{run.millis():.1f} ms"
                print(
                    f"[{number + 1}/{options.rounds}] {what}: {run.collector} {outcome}",
                    file=sys.stderr,
                )
                yield run
