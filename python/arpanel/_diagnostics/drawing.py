"""What the plots share: colours, bands, names beside marks, and legends."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from arpanel._base.types import Floats
from arpanel._errors import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

BLUE, RED, GREY = "#2166ac", "#b2182b", "#666666"
QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)
NAMED = 16  # entities that are all named
EXTREMES = 3  # otherwise, how many are


def bands(ax: Axes, x: Floats, quantiles: Floats, what: str) -> None:
    low, lower, median, upper, high = quantiles
    ax.fill_between(x, low, high, color=BLUE, alpha=0.15, lw=0, label=f"90% of {what}")
    ax.fill_between(x, lower, upper, color=BLUE, alpha=0.3, lw=0, label=f"50% of {what}")
    ax.plot(x, median, color=BLUE, label="median")


def to_name(sizes: Floats) -> Any:
    """The places of all if they are few, and otherwise of the largest."""
    known = np.flatnonzero(~np.isnan(sizes))
    return known if len(known) <= NAMED else known[np.argsort(-sizes[known])[:EXTREMES]]


def name_marks(ax: Axes, x: Any, y: Any, names: Iterable[Any], side: int = 1) -> None:
    """Writes names to the right of marks, or with side -1 to their left. Those that would collide
    are moved apart, and tied to their marks by lines. The axes must have their final limits.
    """
    points = np.column_stack(np.broadcast_arrays(x, y)).astype(float)
    at, texts = (ax.transScale + ax.transLimits).transform(points), [*map(literal, names)]
    gap, heights = 0.042, at[:, 1].copy()
    order = np.argsort(heights)
    near = [np.flatnonzero(np.abs(at[order, 0] - at[i, 0]) < 0.15) for i in order]
    for rank, i in enumerate(order):
        below = order[near[rank][near[rank] < rank]]
        heights[i] = np.max(heights[below] + gap, initial=max(heights[i], gap / 2))
    for rank, i in reversed([*enumerate(order)]):
        above = order[near[rank][near[rank] > rank]]
        heights[i] = np.min(heights[above] - gap, initial=min(heights[i], 1 - gap / 2))
    for point, (across, _), height, text in zip(points, at, heights, texts, strict=True):
        own = -1 if across > 0.85 else side
        line = {
            "arrowstyle": "-",
            "color": GREY,
            "lw": 0.5,
            "shrinkA": 0,
            "shrinkB": 2,
            "relpos": (own < 0, 0.5),
        }
        place = (across + 0.025 * own, height)
        align = "left" if own > 0 else "right"
        box = {"pad": 0.5, "fc": "white", "ec": "none", "alpha": 0.7}
        ax.annotate(
            text,
            tuple(point),
            place,
            textcoords="axes fraction",
            ha=align,
            va="center",
            size=8,
            arrowprops=line,
            bbox=box,
        )


def legend(ax: Axes) -> None:
    """Under the axes, where it hides nothing."""
    if labels := ax.get_legend_handles_labels()[1]:
        from matplotlib.transforms import offset_copy

        under = offset_copy(ax.transAxes, ax.figure, y=-32, units="points")  # type: ignore[arg-type]
        place: Any = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "bbox_transform": under}
        ax.legend(frameon=False, fontsize="small", ncols=min(len(labels), 3), **place)


def literal(label: Any, longest: int = 24) -> str:
    """A label to draw as it is. Dollar signs would start mathematics, and controls break SVG."""
    text = ", ".join(map(str, label)) if isinstance(label, tuple) else str(label)
    text = text if len(text) <= longest else text[: longest - 3] + "..."
    return printable(text).replace("$", r"\$")
