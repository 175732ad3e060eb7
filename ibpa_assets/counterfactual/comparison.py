"""The result of a simulation: means per auction, with errors that respect the common draws."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ibpa_assets.pricing.settings import require_choice

SPEND, UTILITY, CLICKS, FILLED, WITHHELD = range(5)
_BASELINE = "GSP-FD"


class Totals(NamedTuple):
    """Sums over auctions."""

    by_segment: np.ndarray  # [mechanisms, segments, SPEND to WITHHELD]
    by_advertiser: np.ndarray  # [mechanisms, advertisers, SPEND to CLICKS]
    volumes: np.ndarray  # [2, segments] auctions and slots
    products: np.ndarray  # of each pair among all spends, utilities and fills, and slots

    @classmethod
    def zeros(cls, mechanisms: int, segments: int, advertisers: int) -> Totals:
        by = np.zeros((mechanisms, segments, 5)), np.zeros((mechanisms, advertisers, 3))
        return cls(*by, np.zeros((2, segments)), np.zeros((3 * mechanisms + 1,) * 2))


@dataclass(frozen=True, eq=False)
class Comparison:
    """Every figure is per auction. A ratio whose denominator is zero is None."""

    mechanisms: tuple[str, ...]
    segments: tuple[str, ...]
    advertisers: tuple[str, ...]
    totals: Totals

    @property
    def auctions(self) -> int:
        return int(self.totals.volumes[0].sum())

    def metrics(self) -> list[dict[str, Any]]:
        """A row for each mechanism. Against GSP-FD, money is a ratio less 1 and rates a gap."""
        rows = [self._row(name) for name in self.mechanisms]
        base = next((dict(row) for row in rows if row["mechanism"] == _BASELINE), None)
        for row in rows if base else ():
            assert base is not None
            for key in ("revenue", "advertiser_welfare", "total_welfare"):
                row[f"{key}_vs_gsp_fd"] = row[key] / base[key] - 1 if base[key] > 0 else None
            row["allocation_rate_vs_gsp_fd"] = row["allocation_rate"] - base["allocation_rate"]
        return rows

    def uplift(self, mechanism: str, baseline: str) -> tuple[float, float]:
        """One revenue over the other, less 1, and its standard error. NaN over no revenue."""
        ratio, error = self._ratio(self._pick(mechanism, 0), self._pick(baseline, 0))
        return ratio - 1, error

    def by_segment(self) -> list[dict[str, Any]]:
        """Each segment's part of the figures per auction, so that rows add up to the totals."""
        sums, volumes = self.totals.by_segment / self.auctions, self.totals.volumes / self.auctions
        return [
            {"mechanism": mechanism, "segment": segment}
            | _money(sums[m, t])
            | {"auctions": float(volumes[0, t]), "slots": float(volumes[1, t])}
            | {"filled": float(sums[m, t, FILLED])}
            for m, mechanism in enumerate(self.mechanisms)
            for t, segment in enumerate(self.segments)
        ]

    def by_advertiser(self) -> list[dict[str, Any]]:
        sums = self.totals.by_advertiser / self.auctions
        return [
            {"mechanism": mechanism, "advertiser": advertiser} | _money(sums[m, a])
            for m, mechanism in enumerate(self.mechanisms)
            for a, advertiser in enumerate(self.advertisers)
        ]

    def __repr__(self) -> str:
        lines = [f"{'mechanism':<15}{'revenue':>12}{'error':>12}{'advertiser welfare':>20}"] + [
            "{mechanism:<15}{revenue:>12.5g}{revenue_se:>12.2g}{advertiser_welfare:>20.5g}".format(
                **row
            )
            for row in self.metrics()
        ]
        return "\n".join(lines)

    def _row(self, name: str) -> dict[str, Any]:
        spend, utility, filled = (self._pick(name, part) for part in range(3))
        row: dict[str, Any] = {"mechanism": name}
        parts = {"revenue": spend, "advertiser_welfare": utility, "total_welfare": spend + utility}
        for key, weights in parts.items():
            row[key], row[f"{key}_se"] = float(weights @ self._means), self._error(weights)
        rate = self._ratio(filled, np.eye(len(filled))[-1])
        row["allocation_rate"], row["allocation_rate_se"] = rate
        sums = self.totals.by_segment[self.mechanisms.index(name)].sum(axis=0)
        row["withheld_share"] = float(sums[WITHHELD] / (sums[CLICKS] + sums[WITHHELD] or 1))
        return row | {"clicks": float(sums[CLICKS] / self.auctions)}

    def _pick(self, name: str, part: int) -> np.ndarray:
        require_choice("simulated mechanism", name, self.mechanisms)
        weights = np.zeros(len(self._means))
        weights[part * len(self.mechanisms) + self.mechanisms.index(name)] = 1
        return weights

    @cached_property
    def _means(self) -> np.ndarray:
        sums = self.totals.by_segment.sum(axis=1)[:, [SPEND, UTILITY, FILLED]]
        return np.append(sums.T, self.totals.volumes[1].sum()) / self.auctions

    def _error(self, weights: np.ndarray) -> float:
        square = weights @ self.totals.products @ weights / self.auctions
        variance = max(square - (weights @ self._means) ** 2, 0)
        return float(np.sqrt(variance / max(self.auctions - 1, 1)))

    def _ratio(self, above: np.ndarray, below: np.ndarray) -> tuple[float, float]:
        """With the delta method's standard error."""
        if (denominator := float(below @ self._means)) <= 0:
            return np.nan, np.nan
        ratio = float(above @ self._means) / denominator
        return ratio, self._error(above - ratio * below) / denominator


def _money(sums: np.ndarray) -> dict[str, float]:
    return {
        "spend": float(sums[SPEND]),
        "clicks": float(sums[CLICKS]),
        "utility": float(sums[UTILITY]),
    }
