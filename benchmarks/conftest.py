"""Times our work and a peer's in alternation, and prints their ratios against the targets."""

import gc
import os
import platform
import time
from dataclasses import dataclass
from pathlib import Path

import pytest
from threadpoolctl import threadpool_limits

from arpanel import _core
from arpanel._base.machine import thread_count

THREADS = thread_count(None)
ROWS = []


@dataclass
class Row:
    work: str
    peer: str
    ours: float
    theirs: float
    at_most: float | None
    faster: float | None

    def cells(self):
        ratio, target, met = self.ours / self.theirs, "", ""
        if self.at_most is not None:
            target, met = f"at most {self.at_most:g} x", ratio <= self.at_most
        if self.faster is not None:
            target, met = f"{self.faster:,g} x faster", 1 / ratio >= self.faster
        speedup = self.faster is not None or (self.at_most is None and ratio < 0.5)
        shown = f"{digits(1 / ratio)} x faster" if speedup else f"{ratio:.2f} x"
        verdict = {True: "met", False: "MISSED", "": ""}[met]
        times = [f"{digits(1e3 * seconds)} ms" for seconds in (self.ours, self.theirs)]
        return [self.work, times[0], self.peer, times[1], shown, target, verdict]


def digits(value):
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


@pytest.fixture(autouse=True)
def same_threads():
    with threadpool_limits(THREADS):
        yield
    gc.collect()


@pytest.fixture
def race(benchmark):
    """Returns both outputs. Each side's best time counts, as noise only ever adds.

    `seconds` reads the peer's time from its output, for a peer that times itself.
    A slow peer runs in the first `peer_rounds` rounds only.
    """

    def run(
        work,
        ours,
        peer,
        theirs,
        *,
        at_most=None,
        faster=None,
        rounds=7,
        peer_rounds=None,
        seconds=None,
    ):
        times, outputs = [], [None]

        def time_peer():
            if len(times) >= (peer_rounds or rounds):
                return
            start = time.perf_counter()
            outputs[0] = theirs()
            times.append(seconds(outputs[0]) if seconds else time.perf_counter() - start)
            # BLAS threads spin for a while after their work, and would hold a core during ours.
            time.sleep(0.15)

        ours()
        result = benchmark.pedantic(ours, setup=time_peer, rounds=rounds)
        benchmark.extra_info.update(peer=peer, peer_seconds=min(times))
        ROWS.append(Row(work, peer, benchmark.stats.stats.min, min(times), at_most, faster))
        return result, outputs[0]

    return run


def processor():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    return names[0] if names else platform.processor()


@pytest.hookimpl(trylast=True)
def pytest_terminal_summary(terminalreporter):
    write = terminalreporter.write_line
    terminalreporter.section("ratios")
    write(f"{processor()}, {os.cpu_count()} CPUs, {THREADS} threads, {_core.ISA} kernels")
    write("Gram is NumPy's X.T @ X; X.T @ y on the same data. k = 10 unless stated.\n")
    table = [
        ["Work", "arpanel", "Peer", "Its time", "Ratio", "Target", ""],
        *(r.cells() for r in ROWS),
    ]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    table.insert(1, ["-" * width for width in widths])
    for cells in table:
        write("| " + " | ".join(c.ljust(w) for c, w in zip(cells, widths, strict=True)) + " |")
    reasons = {report.longrepr[2] for report in terminalreporter.stats.get("skipped", [])}
    for reason in sorted(reasons):
        write(reason)
