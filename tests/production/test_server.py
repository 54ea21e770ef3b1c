"""Safety in a long-running process. The assertions are in scenarios.py."""

import os
import sys
from pathlib import Path

import pytest

from support import run_python

linux = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc/self/status")


def survives(call, **environment):
    code = f"""
import sys
sys.path.insert(0, {str(Path(__file__).parent)!r})
import scenarios
scenarios.{call}
print("survived")
"""
    return run_python(code, **environment) == "survived"


def test_concurrent_fits():
    assert survives("concurrent_fits()")


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_fits_after_fork():
    assert survives("fits_after_fork()")


@pytest.mark.parametrize("threads", [1, 3])
def test_ctrl_c(threads):
    assert survives(f"interrupted_fit({threads})")


@linux
@pytest.mark.parametrize("threads", [1, 4])
def test_allocation_failure(threads):
    # Otherwise glibc keeps freed address space in reserve, where the limit does not reach.
    tuning = {"MALLOC_ARENA_MAX": "1", "MALLOC_MMAP_THRESHOLD_": "65536"}
    assert survives(f"out_of_memory({threads})", **tuning)


@linux
def test_no_growth_over_100_000_fits():
    assert survives("many_fits()")


@linux
@pytest.mark.parametrize("order", ["C", "F"])
def test_a_sorted_fit_reads_its_input_in_place(order):
    assert survives(f"extra_memory({order!r})")
