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
    ax: Axes | None = None,
) -> Axes:
    """Draw on `ax`, or else on a new figure. The first label is at the top, and zero is marked."""
    from matplotlib import pyplot
    from matplotlib.ticker import PercentFormatter

    if ax is None:
        size = (_WIDTH, _MARGINS + _ROW * len(labels))
        ax = pyplot.figure(figsize=size, layout="constrained").add_subplot()
    rows = np.arange(len(labels))
    if ranges is not None:
        lower, upper = (np.asarray(ends, float) for ends in ranges)
        ax.hlines(rows, lower, upper, color=_RANGE, linewidth=4)
    ax.plot(np.asarray(points, float), rows, "o", color=_DOT)
    ax.axvline(0, color="grey", linewidth=0.8)
    ax.set_yticks(rows, labels, parse_math=False)  # a name such as $x$ stays text
    ax.set_ylim(len(labels) - 0.5, -0.5)
    ax.set_xlabel(axis_label)
    ax.spines[["top", "right"]].set_visible(False)
    if percent:
        ax.xaxis.set_major_formatter(PercentFormatter(1))
    return ax
