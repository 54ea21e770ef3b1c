"""The threads and the memory that a call may use."""

from __future__ import annotations

import functools
import math
import os
from typing import Any

from arpanel._base.checks import whole_number
from arpanel._errors import InputError

_MOST = 1024
_MEMORY_FILES = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_QUOTA_FILES = (
    ("/sys/fs/cgroup/cpu.max",),
    ("/sys/fs/cgroup/cpu/cpu.cfs_quota_us", "/sys/fs/cgroup/cpu/cpu.cfs_period_us"),
)


def thread_count(threads: Any) -> int:
    """The keyword, or else ARPANEL_NUM_THREADS, or else the CPUs that the process may use."""
    if threads is not None:
        return min(whole_number(threads, "threads", least=1), _MOST)
    if text := os.environ.get("ARPANEL_NUM_THREADS", "").strip():
        if not text.isdecimal() or int(text) < 1:
            raise InputError(f"ARPANEL_NUM_THREADS must be a whole number from 1, not {text!r}.")
        return min(int(text), _MOST)
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(allowed or 1, _container_quota())


@functools.cache
def _container_quota() -> int:
    for paths in _QUOTA_FILES:
        try:
            words = []
            for path in paths:
                with open(path, encoding="ascii") as file:
                    words += file.read().split()
            quota, period = map(int, words)
        except (OSError, ValueError):
            continue
        if quota > 0 and period > 0:
            return math.ceil(quota / period)
    return _MOST


@functools.cache
def memory_bytes() -> int:
    """The memory of the machine, or of the container if that has less."""
    sizes = [2**62]
    if "SC_PHYS_PAGES" in getattr(os, "sysconf_names", ()):
        sizes.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _MEMORY_FILES:
        try:
            with open(path, encoding="ascii") as file:
                sizes.append(int(file.read()))
        except (OSError, ValueError):
            continue
    return min(size for size in sizes if size > 0)
