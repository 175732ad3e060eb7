"""The result of a simulation: means per auction, with errors that respect the common draws."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np

from ibpa_assets.auction.mechanisms import GSP_FD, today_among
from ibpa_assets.core.display import Displayed
from ibpa_assets.errors import require_choice

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

# The measures that are summed, in the order of the last axis of `Totals.by_segment`.
_SEGMENT_MEASURES = SPEND, UTILITY, CLICKS, FILLED, WITHHELD = range(5)
_ADVERTISER_MEASURES = SPEND, UTILITY, CLICKS
_WITH_ERRORS = SPEND, UTILITY, FILLED  # those in `Totals.products`
_AUCTIONS, _SLOTS = range(2)  # the rows of `Totals.volumes`
_AMOUNTS = ("revenue", "advertiser_welfare", "total_welfare")


class Totals(NamedTuple):
    """Sums over auctions.

    An auction's outcome vector lists every mechanism's spend, then every one's utility, then every
    one's filled slots, and last the slots on offer. `products` sums its outer product with itself.
    """

    by_segment: np.ndarray  # [mechanisms, segments, SPEND to WITHHELD]
    by_advertiser: np.ndarray  # [mechanisms, advertisers, SPEND to CLICKS]
    volumes: np.ndarray  # [2, segments] auctions and slots
    products: np.ndarray  # [3 * mechanisms + 1, 3 * mechanisms + 1]

    @classmethod
    def zeros(cls, mechanisms: int, segments: int, advertisers: int) -> Totals:
        outcomes = len(_WITH_ERRORS) * mechanisms + 1
        return cls(
            by_segment=np.zeros((mechanisms, segments, len(_SEGMENT_MEASURES))),
            by_advertiser=np.zeros((mechanisms, advertisers, len(_ADVERTISER_MEASURES))),
            volumes=np.zeros((2, segments)),
            products=np.zeros((outcomes, outcomes)),
        )


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Displayed):
    """What each mechanism earns on the same simulated auctions.

    Every figure is per auction. Standard errors are of the simulation alone, and say nothing of
    how well logs pin the market down.
    """

    shown_columns: ClassVar[Mapping[str, str]] = {
        "mechanism": "",
        "revenue": "#.5g",
        "revenue_se": "#.2g",
        "uplift": "+.2%",
        "uplift_se": ".2%",
        "advertiser_welfare": "#.5g",
        "allocation_rate": ".1%",
    }

    mechanisms: tuple[str, ...]
    segments: tuple[str, ...]
    advertisers: tuple[str, ...]
    totals: Totals

    @property
    def auctions(self) -> int:
        return int(self.totals.volumes[_AUCTIONS].sum())

    @property
    def today(self) -> str | None:
        """The logged auction if it was simulated, else GSP-FD as its stand-in, else None."""
        return today_among(self.mechanisms)

    def to_frame(self) -> pd.DataFrame:
        """A row for each mechanism: `metrics()`, with the `uplift` over `today` if there is one."""
        import pandas as pd

        frame = pd.DataFrame(self.metrics())
        if self.today is not None:
            uplifts = [self.uplift(name, self.today) for name in self.mechanisms]
            frame["baseline"] = self.today
            frame[["uplift", "uplift_se"]] = uplifts
        return frame

    def heading(self) -> str:
        against = f"; uplift is over {self.today}" if self.today else ""
        return (
            f"Per auction, over {self.auctions:,} simulated auctions{against}.\n"
            "Standard errors (_se) are of the simulation alone."
        )

    def plot(self, axes: Axes | None = None) -> Axes:
        """Bars of revenue, labelled with the uplift over today. Without `axes`, on a new figure."""
        if axes is None:
            from matplotlib import pyplot

            size = 6.4, 1.2 + 0.35 * len(self.mechanisms)  # inches
            _, axes = pyplot.subplots(figsize=size, layout="constrained")
        revenues = [row["revenue"] for row in self.metrics()]
        colours = ["tab:gray" if name == self.today else "tab:blue" for name in self.mechanisms]
        places = range(len(self.mechanisms))
        bars = axes.barh(places, revenues, color=colours)
        axes.set_yticks(places, self.mechanisms, parse_math=False)
        axes.yaxis.set_inverted(True)
        axes.set_xlabel("Revenue per auction")
        axes.margins(x=0.15)  # room for the labels
        axes.spines[["top", "right"]].set_visible(False)
        if self.today is not None:
            labels = [self._uplift_label(name, self.today) for name in self.mechanisms]
            axes.bar_label(bars, labels, padding=4)
            axes.set_title(f"Revenue, and its change from {self.today}")
        return axes

    def metrics(self) -> list[dict[str, Any]]:
        """A row for each mechanism.

        Against GSP-FD, an amount is a ratio less 1 (None over zero), and a rate is a difference.
        """
        rows = [self._row(name) for name in self.mechanisms]
        if GSP_FD not in self.mechanisms:
            return rows
        base = rows[self.mechanisms.index(GSP_FD)]
        for row in rows:
            for key in _AMOUNTS:
                row[f"{key}_vs_gsp_fd"] = row[key] / base[key] - 1 if base[key] > 0 else None
            row["allocation_rate_vs_gsp_fd"] = row["allocation_rate"] - base["allocation_rate"]
        return rows

    def uplift(self, mechanism: str, baseline: str) -> tuple[float, float]:
        """One revenue over the other, less 1, and its standard error. NaN over no revenue."""
        ratio, error = self._ratio(self._weights(mechanism, SPEND), self._weights(baseline, SPEND))
        return ratio - 1, error

    def by_segment(self) -> list[dict[str, Any]]:
        """Each segment's part of the figures per auction, so that rows add up to the totals."""
        means = self.totals.by_segment / self.auctions
        auctions, slots = self.totals.volumes / self.auctions
        return [
            {"mechanism": mechanism, "segment": segment}
            | _spend_clicks_utility(means[m, t])
            | {"auctions": float(auctions[t]), "slots": float(slots[t])}
            | {"filled": float(means[m, t, FILLED])}
            for m, mechanism in enumerate(self.mechanisms)
            for t, segment in enumerate(self.segments)
        ]

    def by_advertiser(self) -> list[dict[str, Any]]:
        """Each advertiser's spend, clicks and utility, per auction of the whole market."""
        means = self.totals.by_advertiser / self.auctions
        return [
            {"mechanism": mechanism, "advertiser": advertiser} | _spend_clicks_utility(means[m, a])
            for m, mechanism in enumerate(self.mechanisms)
            for a, advertiser in enumerate(self.advertisers)
        ]

    def _uplift_label(self, name: str, today: str) -> str:
        uplift, _ = self.uplift(name, today)
        return "" if name == today or np.isnan(uplift) else f"{uplift:+.1%}"

    def _row(self, name: str) -> dict[str, Any]:
        spend, utility, filled = (self._weights(name, measure) for measure in _WITH_ERRORS)
        row: dict[str, Any] = {"mechanism": name}
        for key, weights in zip(_AMOUNTS, (spend, utility, spend + utility), strict=True):
            row[key] = float(weights @ self._means)
            row[f"{key}_se"] = self._error(weights)
        offered = np.zeros_like(filled)
        offered[-1] = 1
        row["allocation_rate"], row["allocation_rate_se"] = self._ratio(filled, offered)
        sums = self.totals.by_segment[self.mechanisms.index(name)].sum(axis=0)
        row["withheld_share"] = float(sums[WITHHELD] / (sums[CLICKS] + sums[WITHHELD] or 1))
        row["clicks"] = float(sums[CLICKS] / self.auctions)
        return row

    def _weights(self, name: str, measure: int) -> np.ndarray:
        """The unit vector that picks one mechanism's measure out of the outcome vector."""
        require_choice("simulated mechanism", name, self.mechanisms)
        start = _WITH_ERRORS.index(measure) * len(self.mechanisms)
        weights = np.zeros(len(self._means))
        weights[start + self.mechanisms.index(name)] = 1
        return weights

    @cached_property
    def _means(self) -> np.ndarray:
        """The mean outcome vector."""
        sums = self.totals.by_segment.sum(axis=1)[:, list(_WITH_ERRORS)]
        return np.append(sums.T, self.totals.volumes[_SLOTS].sum()) / self.auctions

    def _error(self, weights: np.ndarray) -> float:
        """The standard error of the mean of w'x over n auctions with outcome vectors x.

        It is sqrt((w' E[xx'] w - (w' E[x])^2) / (n - 1)), so noise that mechanisms share cancels.
        """
        mean_square = weights @ self.totals.products @ weights / self.auctions
        variance = max(mean_square - (weights @ self._means) ** 2, 0)
        return float(np.sqrt(variance / max(self.auctions - 1, 1)))

    def _ratio(self, above: np.ndarray, below: np.ndarray) -> tuple[float, float]:
        """r = E[a'x] / E[b'x], with the delta method's error: se((a - r b)'x) / E[b'x]."""
        if (denominator := float(below @ self._means)) <= 0:
            return np.nan, np.nan
        ratio = float(above @ self._means) / denominator
        return ratio, self._error(above - ratio * below) / denominator


def _spend_clicks_utility(means: np.ndarray) -> dict[str, float]:
    return {
        "spend": float(means[SPEND]),
        "clicks": float(means[CLICKS]),
        "utility": float(means[UTILITY]),
    }
