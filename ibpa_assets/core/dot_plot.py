"""The picture that estimates and their evidence share: a dot and a range for each row."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_WIDTH, _MARGINS, _ROW = 6.5, 1.1, 0.28  # inches
_DOT, _RANGE = "#1558b0", "#8fb4e3"


def dot_plot(
    labels: Sequence[str],
    points: ArrayLike,
    axis_label: str,
    *,
    ranges: tuple[ArrayLike, ArrayLike] | None = None,
    percent: bool = True,
    axes: Axes | None = None,
) -> Axes:
    """Draw on `axes`, or on a new figure. The first label is at the top, and zero is marked."""
    from matplotlib import pyplot
    from matplotlib.ticker import PercentFormatter

    if axes is None:
        size = (_WIDTH, _MARGINS + _ROW * len(labels))
        axes = pyplot.figure(figsize=size, layout="constrained").add_subplot()
    rows = np.arange(len(labels))
    if ranges is not None:
        lower, upper = (np.asarray(ends, float) for ends in ranges)
        axes.hlines(rows, lower, upper, color=_RANGE, linewidth=4)
    axes.plot(np.asarray(points, float), rows, "o", color=_DOT)
    axes.axvline(0, color="grey", linewidth=0.8)
    axes.set_yticks(rows, labels, parse_math=False)  # a name such as $x$ stays text
    axes.set_ylim(len(labels) - 0.5, -0.5)
    axes.set_xlabel(axis_label)
    axes.locator_params(axis="x", nbins=5)  # more would overlap beside long labels
    axes.spines[["top", "right"]].set_visible(False)
    if percent:
        axes.xaxis.set_major_formatter(PercentFormatter(1))
    return axes
