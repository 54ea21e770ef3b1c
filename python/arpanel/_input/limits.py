"""The largest design that the package accepts."""

from __future__ import annotations

import functools
import os

from arpanel._errors import InputError

MAX_COLUMNS = 5_000
MAX_CELLS = 20_000_000_000
_SMALL_CELLS = 1_000_000  # not worth asking the system about
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_REMEDY = (
    'For one effect per entity, pass effects="fixed" and leave its dummies out of the formula; '
    "otherwise use fewer categories or terms."
)


@functools.cache
def memory_bytes() -> int:
    """The memory of the machine, or of the container if that has less."""
    sizes = [8 * MAX_CELLS]
    if "SC_PHYS_PAGES" in getattr(os, "sysconf_names", ()):
        sizes.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CGROUP_LIMITS:
        try:
            with open(path, encoding="ascii") as file:
                sizes.append(int(file.read()))
        except (OSError, ValueError):
            continue
    return min(size for size in sizes if size > 0)


def check_design_size(
    n_rows: int, n_columns: int, *, allocated: int | None = None, widest: str | None = None
) -> None:
    """Refuse a design past the limits.

    `allocated` counts the columns that need new memory (all by default); `widest` names the
    term to blame.
    """
    blame = f" (the widest term is {widest})" if widest else ""
    if n_columns > MAX_COLUMNS:
        raise InputError(
            f"The design would have {n_columns:,} columns{blame}; the limit is {MAX_COLUMNS:,}. "
            + _REMEDY
        )
    cells = int(n_rows) * int(n_columns if allocated is None else allocated)
    if cells > _SMALL_CELLS and cells > (limit := min(MAX_CELLS, memory_bytes() // 10)):
        raise InputError(
            f"The design of {n_rows:,} rows and {n_columns:,} columns{blame} would take "
            f"{8 * cells / 1e9:,.1f} GB; the limit on this machine is {8 * limit / 1e9:,.1f} GB. "
            + _REMEDY
        )
