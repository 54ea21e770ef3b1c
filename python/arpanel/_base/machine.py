"""The threads and the memory that a call may use."""

from __future__ import annotations

import functools
import math
import os
import re
from collections.abc import Iterator
from typing import Any

from arpanel._base.checks import whole_number
from arpanel._errors import InputError

_MOST = 1024


def thread_count(threads: Any) -> int:
    """The keyword, or else ARPANEL_NUM_THREADS, or else the CPUs that the process may use."""
    if threads is not None:
        return min(whole_number(threads, "threads", least=1), _MOST)
    if text := os.environ.get("ARPANEL_NUM_THREADS", "").strip():
        if not text.isdecimal() or int(text) < 1:
            raise InputError(f"ARPANEL_NUM_THREADS must be a whole number from 1, not {text!r}.")
        return min(int(text), _MOST)
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(allowed or 1, _cpu_quota())


@functools.cache
def _cpu_quota(root: str = "") -> int:
    """The tightest quota of the process's control groups, in whole CPUs."""
    quotas = [_MOST]
    for folder in _control_groups("cpu", root):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            if len(found := _limits(folder, *names)) == 2:
                quotas.append(math.ceil(found[0] / found[1]))
    return min(quotas)


@functools.cache
def memory_bytes(root: str = "") -> int:
    """The memory of the machine, or the tightest limit of the process's control groups."""
    sizes = [2**62]
    if "SC_PHYS_PAGES" in getattr(os, "sysconf_names", ()):
        sizes.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for folder in _control_groups("memory", root):
        sizes += _limits(folder, "memory.max", "memory.limit_in_bytes")
    return min(size for size in sizes if size > 0)


def _control_groups(controller: str, root: str) -> Iterator[str]:
    """The folders of the process's own group and of those above it. `root` stands for "/"."""
    own = {}  # by the type of the file system: "cgroup" is version 1
    for line in _text(f"{root}/proc/self/cgroup").splitlines():
        controllers, _, path = line.partition(":")[2].partition(":")
        if not controllers or controller in controllers.split(","):
            own["cgroup" if controllers else "cgroup2"] = path
    for kind, top, folder in _mounts(controller, root):
        yield root + folder
        # A container may see only the groups from `top` down.
        above, steps = ([*filter(None, path.split("/"))] for path in (top, own.get(kind, "")))
        if steps[: len(above)] == above and ".." not in steps[len(above) :]:
            for step in steps[len(above) :]:
                folder += f"/{step}"
                yield root + folder


def _mounts(controller: str, root: str) -> list[tuple[str, str, str]]:
    """The type, the topmost group and the folder of each mount that may have the controller."""
    found = []
    for line in _text(f"{root}/proc/self/mountinfo").splitlines():
        mount, _, system = (part.split() for part in line.partition(" - "))
        if len(mount) < 5 or not system:
            continue
        kind, options = system[0], system[-1].split(",")
        if kind == "cgroup2" or (kind == "cgroup" and controller in options):
            # The kernel writes spaces and backslashes in octal.
            top, folder = (
                re.sub(r"\\([0-7]{3})", lambda m: chr(int(m[1], 8)), s) for s in mount[3:5]
            )
            found.append((kind, top, folder))
    usual = "/sys/fs/cgroup"
    return found or [("cgroup2", "/", usual), ("cgroup", "/", f"{usual}/{controller}")]


def _limits(folder: str, *names: str) -> list[int]:
    """The positive numbers in these files. "max" and -1 mean no limit, and are left out."""
    words = [word for name in names for word in _text(f"{folder}/{name}").split()]
    return [int(word) for word in words if word.isdecimal() and int(word) > 0]


def _text(path: str) -> str:
    try:
        with open(path, "rb") as file:
            return os.fsdecode(file.read())
    except OSError:
        return ""
