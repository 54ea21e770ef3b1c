"""Building and running task graphs, on local threads or on the current cluster."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

from dask.base import get_scheduler
from dask.callbacks import Callback
from dask.delayed import delayed

from arpanel._base.progress import Progress

_FAN_IN = 8


def task(name: str, function: Callable[..., Any], *constants: Any) -> Callable[..., Any]:
    """A delayed function, with its first arguments bound so that Dask does not search them."""

    def call(*inputs: Any) -> Any:
        bound = functools.partial(function, *constants)
        return delayed(bound, name=f"arpanel-{name}", pure=False)(*inputs)

    return call


def tree(leaves: Sequence[Any], merge: Callable[[Any, Any], Any]) -> Any:
    """The leaves merged from left to right, skipping None.

    The shape depends on their number alone, so that sums round alike on every scheduler.
    """
    level, node = list(leaves), task("merge", _merge_all, merge)
    while len(level) > 1:
        level = [node(*level[i : i + _FAN_IN]) for i in range(0, len(level), _FAN_IN)]
    return level[0]


def _merge_all(merge: Callable[[Any, Any], Any], *parts: Any) -> Any:
    present = [part for part in parts if part is not None]
    return functools.reduce(merge, present) if present else None


def current_client() -> Any:
    owner = getattr(get_scheduler(), "__self__", None)  # type: ignore[no-untyped-call]
    return owner if hasattr(owner, "scheduler_info") else None


def reduce(
    label: str, leaves: Sequence[Any], merge: Callable[[Any, Any], Any], threads: int
) -> Any:
    """Compute the merged leaves, showing what share of them is done."""
    root, client = tree(leaves, merge), current_client()
    with Progress(label, total=len(leaves)) as bar:
        if client is not None:
            return _on_cluster(client, root, leaves, bar)
        keys = {leaf.key for leaf in leaves}
        count = (None, None, None, lambda key, *_: bar.advance(key in keys), None)
        return root.compute(num_workers=threads, callbacks=[*Callback.active, count])


def _on_cluster(client: Any, root: Any, leaves: Sequence[Any], bar: Progress) -> Any:
    # Progress counts an empty task after each leaf: a leaf's own future would keep it in memory.
    marks = [task("mark", _nothing)(leaf) for leaf in leaves]
    result, *done = client.compute([root, *marks])
    try:
        for future in done:
            future.add_done_callback(lambda _: bar.advance())
        return result.result()
    except BaseException:
        client.cancel([result, *done])
        raise


def _nothing(_: Any) -> None:
    return None
