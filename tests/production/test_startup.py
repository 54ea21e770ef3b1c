"""What an import loads, and what the environment decides."""

import platform
import sys
from pathlib import Path

import pytest

import arpanel as ap
from arpanel import _core
from arpanel._base import machine as _threads
from support import run_python

CHOSEN = """
import sys
try:
    from arpanel import _core
    print(_core.ISA, _core.Panel.__module__, "arpanel._core_avx2" in sys.modules)
except ImportError as error:
    print(error)
"""
BASELINE = "baseline arpanel._core_baseline False"


def test_the_array_interface_needs_only_numpy():
    code = """
import os, sys
import numpy as np
rng = np.random.default_rng(0)
X, y = rng.normal(size=(60, 2)), rng.normal(size=60)
entity, time = np.divmod(np.arange(60), 6)
modules, environment = set(sys.modules), dict(os.environ)

import arpanel as ap
ap.transform(X, entity, time, rho=0.5)
ap.leverage(X, entity, time, rho=0.5)
ap.leverage(X, entity, time, rho=0.5, kind="pooled")
assert ap.fit_arrays(y, X, entity, time).nobs == 60

assert dict(os.environ) == environment
loaded = {name.partition(".")[0] for name in set(sys.modules) - modules}
print(*sorted(loaded - sys.stdlib_module_names - {"numpy"}))
"""
    assert run_python(code) == "arpanel"


def test_baseline_on_request():
    assert run_python(CHOSEN, ARPANEL_ISA="baseline") == BASELINE


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc/cpuinfo")
def test_the_cpu_decides_otherwise():
    flags = set(Path("/proc/cpuinfo").read_text().split())
    if platform.machine() == "x86_64" and {"avx2", "fma"} <= flags:
        for wanted in ("", "avx2"):
            assert run_python(CHOSEN, ARPANEL_ISA=wanted) == "avx2 arpanel._core_avx2 True"
    else:
        assert run_python(CHOSEN, ARPANEL_ISA="") == BASELINE


def test_avx2_is_not_loaded_on_a_cpu_without_it():
    code = "import arpanel._cpu as cpu; cpu.has_avx2 = False" + CHOSEN
    assert run_python(code, ARPANEL_ISA="") == BASELINE
    assert "has no AVX2" in run_python(code, ARPANEL_ISA="avx2")


def test_a_build_for_another_cpu_is_refused():
    code = """
import sys, arpanel._cpu
arpanel._cpu.has_avx2, sys.modules["arpanel._core_baseline"] = False, None
"""
    assert "without ARPANEL_NATIVE" in run_python(code + CHOSEN, ARPANEL_ISA="")


def test_an_unknown_instruction_set_is_refused():
    assert "must be 'baseline' or 'avx2', not 'neon'" in run_python(CHOSEN, ARPANEL_ISA="neon")


def test_the_thread_count_reaches_the_kernels(monkeypatch):
    asked = []
    kernel = _core.transform
    monkeypatch.setattr(_core, "transform", lambda *a: asked.append(a[-1]) or kernel(*a))
    monkeypatch.setenv("ARPANEL_NUM_THREADS", "3")
    ap.transform([1.0, 2.0], rho=0.5)
    ap.transform([1.0, 2.0], rho=0.5, threads=5)
    monkeypatch.delenv("ARPANEL_NUM_THREADS")
    monkeypatch.setattr(_threads.os, "sched_getaffinity", lambda _: {4}, raising=False)
    ap.transform([1.0, 2.0], rho=0.5)
    assert asked == [3, 5, 1]


@pytest.mark.parametrize("text", ["0", "-1", "two", "1.5"])
def test_a_bad_thread_count_is_refused(monkeypatch, text):
    monkeypatch.setenv("ARPANEL_NUM_THREADS", text)
    with pytest.raises(ap.InputError, match="ARPANEL_NUM_THREADS"):
        ap.transform([1.0, 2.0], rho=0.5)
