"""A fitted revenue curve with its menus, and the file that keeps it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict, dataclass, fields
from os import PathLike
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from ibpa_assets.core.archive import Arrays, Format, nest, unnest
from ibpa_assets.core.display import Displayed
from ibpa_assets.pricing.groups import Groups
from ibpa_assets.pricing.ladder import Ladder
from ibpa_assets.pricing.menus import Menus, describe
from ibpa_assets.pricing.settings import CurveSettings

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_FORMAT = Format("revenue curve", 1)
_HEADER_FIELDS = ("caps", "seed", "fingerprint", "convergence", "seconds")
_LADDER_ARRAYS = [field.name for field in fields(Ladder) if field.name != "menus"]


@dataclass(frozen=True, eq=False, repr=False)
class RevenueCurve(Displayed):
    """The most that can be earned per impression from a bidder served with chance at most `q`.

    This is the paper's normalised revenue curve Phi(q). One prior's curve is per unit of scale and
    quality. A population's is per bidder drawn, with both included.

    Attributes:
        ladder: The menu at each vertex of the curve.
        nested: Under matched caps, the ladders that the matched rule can choose among.
        groups: Who shares a menu.
        caps: "average" if q limits the mean over segments, or "matched" if it holds in each.
        fingerprint: Names the prior, settings and seed that the curve was fitted to.
        convergence: For each cap that was solved, the solver's `iterations`, `residual` and
            `converged`.
        seconds: How long the fit took.
    """

    shown_columns: ClassVar = dict.fromkeys(("q", "revenue", "utility", "marginal_revenue"), ".4g")

    ladder: Ladder
    nested: tuple[Ladder, ...]
    groups: Groups
    caps: str
    settings: CurveSettings
    seed: int
    fingerprint: str
    convergence: list[dict[str, Any]]
    seconds: float

    @property
    def solver(self) -> str:
        """What found the menus. For a population it is not the one in `settings`."""
        return self.settings.solver_for(len(self.groups.shares), self.ladder.served.shape[1])

    @property
    def q(self) -> np.ndarray:
        """The curve's vertices, from 0 to 1. `revenue` and `utility` have an entry for each."""
        inside = np.append(0.0, self.ladder.q)
        return inside if inside[-1] >= 1 else np.append(inside, 1.0)

    @property
    def revenue(self) -> np.ndarray:
        return self._from_zero_to_one(self.ladder.revenue)

    @property
    def utility(self) -> np.ndarray:
        return self._from_zero_to_one(self.ladder.utility)

    @property
    def clearing_prices(self) -> np.ndarray:
        """What one more impression of each segment is worth at each `q`."""
        prices = self.ladder.clearing_prices
        first = prices[:1] if len(prices) else np.zeros((1, prices.shape[1]))
        return np.vstack([first, prices, 0 * first])[: len(self.q)]

    def at(self, q: ArrayLike) -> np.ndarray:
        """The revenue at any caps. Between vertices the curve is straight."""
        return np.interp(np.asarray(q, float), self.q, self.revenue)

    def menu_rows(self, segment_names: Sequence[str]) -> list[dict[str, Any]]:
        """Each level's menu for each group, in money per impression."""
        ladder, size = self.ladder, len(self.groups.shares)
        return [
            {"level": k + 1, "q": float(q), "revenue": float(ladder.revenue[k]), "group": g}
            | describe(ladder.menus, k * size + g, segment_names)
            for k, q in enumerate(ladder.q)
            for g in range(size)
        ]

    def heading(self) -> str:
        peak = self.revenue.argmax()
        return (
            f"Revenue curve with {self.settings.menus} menus and {self.caps} caps\n"
            f"It peaks at {self.revenue[peak]:.4g} an impression, where q is {self.q[peak]:.3g}."
        )

    def to_frame(self) -> pd.DataFrame:
        """A row for each vertex. `marginal_revenue` is the slope on the way to it."""
        import pandas as pd

        slopes = np.append(np.nan, np.diff(self.revenue) / np.diff(self.q))
        columns = {"q": self.q, "revenue": self.revenue, "utility": self.utility}
        return pd.DataFrame(columns | {"marginal_revenue": slopes})

    def plot(self, axes: Axes | None = None) -> Axes:
        """Draw revenue and the bidder's utility against q, on `axes` or on a new figure."""
        if axes is None:
            from matplotlib import pyplot

            axes = pyplot.subplots(layout="constrained")[1]
        axes.plot(self.q, self.revenue, label="Revenue")
        axes.plot(self.q, self.utility, label="Advertiser utility", linestyle="--")
        axes.set(xlabel="Chance of being served, q", ylabel="Money per impression")
        axes.set(xlim=(0, 1), ylim=(0, None))
        axes.legend(frameon=False)
        return axes

    def save(self, path: str | PathLike[str]) -> None:
        header = {name: getattr(self, name) for name in _HEADER_FIELDS}
        header |= {"settings": asdict(self.settings), "ladders": 1 + len(self.nested)}
        arrays = nest("groups", self.groups._asdict())
        for i, ladder in enumerate((self.ladder, *self.nested)):
            arrays |= nest(str(i), _pack(ladder))
        _FORMAT.write(path, header, arrays)

    @classmethod
    def load(cls, path: str | PathLike[str]) -> RevenueCurve:
        header, arrays = _FORMAT.read(path)
        ladder, *nested = (_unpack(unnest(str(i), arrays)) for i in range(header["ladders"]))
        return cls(
            ladder,
            tuple(nested),
            Groups(**unnest("groups", arrays)),
            settings=CurveSettings(**header["settings"]),
            **{name: header[name] for name in _HEADER_FIELDS},
        )

    def _from_zero_to_one(self, values: np.ndarray) -> np.ndarray:
        inside = np.append(0.0, values)
        return np.append(inside, inside[-1])[: len(self.q)]


def _pack(ladder: Ladder) -> Arrays:
    arrays = {name: getattr(ladder, name) for name in _LADDER_ARRAYS}
    return nest("menus", ladder.menus._asdict()) | arrays


def _unpack(arrays: Arrays) -> Ladder:
    return Ladder(Menus(**unnest("menus", arrays)), *(arrays[name] for name in _LADDER_ARRAYS))
