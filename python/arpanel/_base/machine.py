"""How many threads a call uses."""

from __future__ import annotations

import functools
import math
import os
from typing import Any

from arpanel._base.checks import whole_number
from arpanel._errors import InputError

_MOST = 1024
_QUOTA_FILES = (
    ("/sys/fs/cgroup/cpu.max",),
    ("/sys/fs/cgroup/cpu/cpu.cfs_quota_us", "/sys/fs/cgroup/cpu/cpu.cfs_period_us"),
)


def thread_count(threads: Any) -> int:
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
