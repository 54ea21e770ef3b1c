"""Times our work and a peer's in alternation, and prints the times as Markdown tables."""

import gc
import os
import platform
import time
from collections import defaultdict
from pathlib import Path

import pytest
from threadpoolctl import threadpool_limits

from arpanel import _core
from arpanel._base.machine import thread_count
from peers import versions

THREADS = thread_count(None)
SLOW = 3  # seconds: a peer that takes longer runs once


@pytest.fixture(autouse=True)
def same_threads():
    with threadpool_limits(THREADS):
        yield
    gc.collect()


@pytest.fixture
def race(benchmark, request):
    """Returns both outputs. Each side's best time counts, as noise only ever adds.

    `fresh` makes an argument for `ours` before each round, untimed, so that no round finds a cache.
    `seconds` reads the peer's time from its output, for a peer that times itself.
    `pause` follows the peer: BLAS threads spin for a while, and would hold a core during ours.
    """

    def run(work, ours, peer, theirs, *, rounds=7, fresh=None, seconds=None, pause=0.15):
        times, outputs = [], [None]

        def arguments():
            return (fresh(),) if fresh else ()

        def before_ours():
            if not times or min(times) < SLOW:
                start = time.perf_counter()
                outputs[0] = theirs()
                times.append(seconds(outputs[0]) if seconds else time.perf_counter() - start)
                if pause:
                    time.sleep(pause)
            return arguments(), {}

        ours(*arguments())
        result = benchmark.pedantic(ours, setup=before_ours, rounds=rounds)
        benchmark.extra_info.update(peer=peer, peer_seconds=min(times))
        row = cells(work, benchmark.stats.stats.min, peer, min(times))
        request.node.user_properties.append((request.module.__doc__.splitlines()[0], row))
        return result, outputs[0]

    return run


def cells(work, ours, peer, theirs):
    ratio = f"{digits(max(ours, theirs) / min(ours, theirs))} x "
    ratio += "faster" if ours < theirs else "as long"
    return [work, duration(ours), peer, duration(theirs), ratio]


def duration(seconds):
    return f"{digits(seconds)} s" if seconds >= 1 else f"{digits(1e3 * seconds)} ms"


def digits(value):
    return f"{value:,.0f}" if value >= 99.95 else f"{value:#.3g}"


def processor():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    return names[0] if names else platform.processor()


@pytest.hookimpl(trylast=True)
def pytest_terminal_summary(terminalreporter):
    """A table for each file, under its docstring. A race whose check failed has no row."""
    write, stats, tables = terminalreporter.write_line, terminalreporter.stats, defaultdict(list)
    for report in stats.get("passed", []):
        for caption, row in report.user_properties:
            tables[caption].append(row)
    terminalreporter.section("tables")
    write(f"{processor()}, {os.cpu_count()} CPUs, {THREADS} threads, {_core.ISA} kernels.")
    write(f"Python {platform.python_version()}, {', '.join(versions())}.")
    write("Sizes are entities x periods, with k = 10 unless stated.")
    write("Gram is NumPy's `X.T @ X; X.T @ y` on the same data.")
    for caption, rows in tables.items():
        write(f"\n{caption}\n\n| Work | arpanel | Peer | Its time | Ratio |\n|---|--:|---|--:|--:|")
        for row in rows:
            write(f"| {' | '.join(row)} |")
    write("")
    for reason in sorted({report.longrepr[2] for report in stats.get("skipped", [])}):
        write(reason)
