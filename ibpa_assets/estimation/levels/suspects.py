"""Which column of the logs would explain a common factor, if it were named as the context."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ibpa_assets.estimation.levels.effects import LevelFit

_LEAST_EXPLAINED = 0.25  # of the factor's variance
_FEWEST_AUCTIONS = 20


class Suspect(NamedTuple):
    """`explained` is a share of the factor's variance, and `left` the deviation that remains."""

    column: str
    explained: float
    left: float


def suspects(fit: LevelFit, columns: Mapping[str, np.ndarray]) -> list[Suspect]:
    """Those that explain much of the factor, the best first.

    Each auction's residual is foretold from the other auctions with its value of the column, so a
    column with many values gains nothing by their number.

    Args:
        columns: A code for each auction of the fit, or -1 where it is unknown.
    """
    found = []
    for name, codes in columns.items():
        rows = (codes >= 0) & (fit.precisions > 0)
        if rows.sum() < _FEWEST_AUCTIONS:
            continue
        code, weights = codes[rows], 1 / (fit.factor**2 + 1 / fit.precisions[rows])
        residuals = fit.residuals[rows] - np.average(fit.residuals[rows], weights=weights)
        others = np.bincount(code, weights * residuals)[code] - weights * residuals
        precisions = np.bincount(code, weights)[code] - weights
        noise = np.average(1 / fit.precisions[rows], weights=weights)
        before = np.average(residuals**2, weights=weights)
        # The less that a column leaves, the less its means need shrinking.
        after = min(
            np.average((residuals - others / (precisions + prior)) ** 2, weights=weights)
            for prior in np.array([1.0, 0.3, 0.03]) / fit.factor**2
        )
        explained = float(np.clip((before - after) / max(before - noise, 1e-12), 0, 1))
        if explained >= _LEAST_EXPLAINED:
            found.append(Suspect(name, explained, fit.factor * float(np.sqrt(1 - explained))))
    return sorted(found, key=lambda each: -each.explained)
