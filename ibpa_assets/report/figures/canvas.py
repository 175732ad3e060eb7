"""A chart's definition, its common style, and drawing it as SVG or PNG."""

from __future__ import annotations

import base64
import io
import math
import re
import textwrap
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING, Any

from ibpa_assets.report.blocks import Picture, Pictures
from ibpa_assets.report.formats import shortened
from ibpa_assets.report.results import Results, Row

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A hue stands for a plan (`marks.plan_colour`), and red for a loss or failure. All else is grey.
INK, SLATE, GREY, PALE, RED = "#1c2430", "#646f7e", "#97a0ad", "#c3c9d2", "#b3261e"
SHADES = (INK, "#7d8795", PALE)  # for up to three series that are not plans

# In inches. A phone shows this width with text of 11 pixels or more.
_WIDTH, _HEIGHT, _LINE, _LABEL_LINE, _LEGEND_HANDLE = 4.4, 3.1, 0.2, 0.17, 0.5
_TITLE_LETTERS, _Y_LABEL_LETTERS = 48, 30
_FONTS = b"-apple-system, 'Segoe UI', Roboto, 'Helvetica Neue', Arial, sans-serif"
_NO_METADATA = dict.fromkeys(("Creator", "Date", "Format", "Type"))
# The default level of compression takes half as long again, for a file a tenth smaller.
_PNG_OPTIONS = {"metadata": {"Software": None}, "pil_kwargs": {"compress_level": 3}}
_STYLE: dict[Any, Any] = {
    "font.family": "DejaVu Sans",
    "font.size": 10,
    "text.parse_math": False,  # a name such as $x$ stays text
    "text.hinting": "no_hinting",  # a tenth of the time to draw, and not seen at this resolution
    "text.color": INK,
    "axes.labelcolor": INK,
    "axes.edgecolor": GREY,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "xtick.color": GREY,
    "ytick.color": GREY,
    "xtick.labelcolor": INK,
    "ytick.labelcolor": INK,
    "lines.markersize": 5,
    "legend.frameon": False,
    "svg.fonttype": "none",  # the browser sets the text, and has fonts for every script
    "svg.hashsalt": "ibpa",
}


@dataclass(frozen=True)
class Chart:
    """`select` finds the rows to draw. Without any, there is no chart."""

    title: str
    select: Callable[[Results], list[Row]]
    draw: Callable[[Axes, list[Row], Results], None]

    def svg(self, results: Results) -> bytes | None:
        image = self._render(results, "", format="svg", dpi=200, metadata=_NO_METADATA)
        return image and re.sub(rb"""(<text style="[^"]*)'DejaVu Sans'""", rb"\1" + _FONTS, image)

    def png(self, results: Results) -> bytes | None:
        """With its title, since it will stand alone."""
        title = textwrap.fill(self.title, _TITLE_LETTERS)
        title += "\n(synthetic logs)" if results.logs.get("synthetic") else ""
        return self._render(results, title, format="png", dpi=150, **_PNG_OPTIONS)

    def _render(self, results: Results, title: str, **options: Any) -> bytes | None:
        if not (rows := self.select(results)):
            return None
        from matplotlib import style
        from matplotlib.figure import Figure

        with style.context(["default", _STYLE]), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not")
            figure, image = Figure(), io.BytesIO()
            axes = figure.add_axes((0, 0, 1, 1))
            self.draw(axes, rows, results)
            _lay_out(axes, title)
            figure.savefig(image, **options)
        return image.getvalue()


def chart(
    title: str, select: Callable[[Results], list[Row]]
) -> Callable[[Callable[[Axes, list[Row], Results], None]], Chart]:
    return lambda draw: Chart(title, select, draw)


def pictures(results: Results, *charts: Chart) -> Pictures | None:
    """Those of the charts that have something to show, for the page."""
    drawn = [
        Picture(own.title, "data:image/svg+xml;base64," + base64.b64encode(image).decode())
        for own in charts
        if (image := own.svg(results))
    ]
    return Pictures(drawn) if drawn else None


def _lay_out(axes: Axes, title: str) -> None:
    """Margins from the lengths of the labels. A layout engine would double the time to draw."""
    figure: Any = axes.figure
    ticks = axes.yaxis.get_major_formatter().format_ticks(list(axes.yaxis.get_majorticklocs()))
    y_label = textwrap.wrap(axes.get_ylabel(), _Y_LABEL_LETTERS)
    axes.set_ylabel("\n".join(y_label))
    beside = 0.05 + _LABEL_LINE * len(y_label)
    left = 0.2 + max(map(_width, ticks), default=0) + (beside + 0.03 if y_label else 0)
    handles, labels = axes.get_legend_handles_labels()
    widths = [_width(label) + _LEGEND_HANDLE for label in labels]
    across = len(labels) if sum(widths) < _WIDTH else max(int(_WIDTH // max(widths)), 1)
    lines = math.ceil(len(labels) / across) if labels else 0
    above = 0.12 + 0.18 * len(title.splitlines()) if title else 0
    top, bottom = 0.12 + above + _LINE * lines, 0.55
    height = _HEIGHT + above + _LINE * max(lines - 1, 0)
    figure.set_size_inches(_WIDTH, height)
    size = (_WIDTH - left - 0.25) / _WIDTH, (height - top - bottom) / height
    axes.set_position((left / _WIDTH, bottom / height, *size))
    # The label is centred under the axes, unless that would push it off the figure.
    middle = min(left + size[0] * _WIDTH / 2, _WIDTH - 0.05 - _width(axes.get_xlabel()) / 2)
    axes.xaxis.set_label_coords(
        (middle - left) / (size[0] * _WIDTH), -0.3 / (height - top - bottom)
    )
    axes.yaxis.set_label_coords(-(left - beside) / (size[0] * _WIDTH), 0.5)
    if title:
        figure.text(0.02, 1 - 0.1 / height, title, va="top", weight="bold", size=9.5)
    if lines:
        place = {"loc": "upper left", "bbox_to_anchor": (0.01, 1 - (above + 0.03) / height)}
        tight = {"borderaxespad": 0, "borderpad": 0.1, "columnspacing": 1, "handlelength": 1.4}
        figure.legend(handles, labels, ncols=across, labelspacing=0.3, **place, **tight)


def fitted(name: str, inches: float) -> str:
    """A user's name, cut short enough to fit."""
    label = shortened(name, 60)
    while _width(label) > inches:
        label = shortened(name, int(0.9 * len(label)))
    return label


@lru_cache(maxsize=1024)
def _width(label: str) -> float:
    """In inches, in the chart's own font, which is wider than most browsers'."""
    from matplotlib.font_manager import FontProperties
    from matplotlib.textpath import text_to_path

    return text_to_path.get_text_width_height_descent(label, FontProperties(), False)[0] / 72
