"""The difference between the arms, with an interval that holds over every look at once.

The boundary comes from redrawing the assignment, with the error spent over the looks as by Lan and
DeMets (1983). So it allows for few or skewed units, and for reading the same units again.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

ALPHA = 0.05
REDRAWS = 4000
FEWEST_IN_ARM = 4  # units
_SPENT_AS_PLANNED = 0.9  # of the error. The rest lasts for all later looks.
_LATER_GAP = 0.1  # between looks after the planned days, as a share of the days so far
# That of one look at many units. Strata can push a redrawn boundary lower, but an effect that
# differs between units would then be missed too often.
_LEAST_CRITICAL = 1.96
_TINY = 1e-9


class Contrast(NamedTuple):
    """For each assignment: the treatment's effect on amount over prediction, and its error.

    Attributes:
        mean, treated: Amount over prediction in both arms, and the treatment's share of the weight.
        errors: Infinite where an arm has too few units.
    """

    effects: np.ndarray
    errors: np.ndarray
    mean: np.ndarray
    treated: np.ndarray

    @property
    def scores(self) -> np.ndarray:
        """How many standard errors each effect is from zero."""
        return np.abs(self.effects) / np.maximum(self.errors, _TINY)

    def uplifts(self, errors_away: float = 0.0) -> np.ndarray:
        """b / (mean - treated * b), for the effect b moved by so many standard errors."""
        with np.errstate(invalid="ignore", divide="ignore"):
            moved = self.effects + (errors_away * self.errors if errors_away else 0.0)
            control = self.mean - self.treated * moved
            uplifts = np.where(control > 0, np.maximum(moved / control, -1.0), np.inf)
        return np.where(np.isfinite(moved), uplifts, np.inf if errors_away > 0 else -1.0)


class Regression:
    """Weighted least squares of amount / predicted on the arm and some fixed effects.

    The weights are the predictions. With only an intercept, the uplift is therefore the ratio
    between the arms of their amounts over their predictions. Errors are HC2 (MacKinnon and White).
    """

    def __init__(self, predicted: np.ndarray, fixed_effects: np.ndarray) -> None:
        self._predicted, self._roots = predicted, np.sqrt(predicted)
        basis, sizes, _ = np.linalg.svd(fixed_effects * self._roots[:, None], full_matrices=False)
        self._basis = basis[:, sizes > _TINY * sizes[0]]
        self._leverage = np.square(self._basis).sum(axis=1)

    def contrast(self, amounts: np.ndarray, treated: np.ndarray) -> Contrast:
        """Both have shape [assignments, units], or one of them has a single row."""
        arm, outcome = self._net(treated * self._roots), self._net(amounts / self._roots)
        squares, total = np.square(arm), self._predicted.sum()
        size = np.maximum(squares.sum(axis=1), _TINY * total)
        effects = (arm * outcome).sum(axis=1) / size
        free = np.maximum(1 - self._leverage - squares / size[:, None], _TINY)
        variances = (squares * np.square(outcome - effects[:, None] * arm) / free).sum(axis=1)
        counts, units = treated.sum(axis=1), len(self._predicted)
        is_enough = (np.minimum(counts, units - counts) >= FEWEST_IN_ARM) & (size > _TINY * total)
        is_enough &= units - self._basis.shape[1] > FEWEST_IN_ARM
        errors = np.where(is_enough, np.sqrt(variances) / size, np.inf)
        mean, share = amounts.sum(axis=1) / total, treated @ self._predicted / total
        return Contrast(effects, errors, mean, share)

    def by_chance(self, amounts: np.ndarray, treated: np.ndarray, others: np.ndarray) -> np.ndarray:
        """The scores of the `others`, on one assignment's amounts with its effect taken out."""
        effect = self.contrast(amounts[None], treated[None]).effects[0]
        scores = self.contrast((amounts - effect * treated * self._predicted)[None], others)
        return np.where(np.isfinite(scores.errors), scores.scores, 0.0)

    def _net(self, rows: np.ndarray) -> np.ndarray:
        return rows - rows @ self._basis @ self._basis.T


class Boundary:
    """Critical values, look by look, which a share `ALPHA` of redrawn assignments ever cross.

    By day d of D planned, the share that may have crossed is 0.9 ALPHA d / D, and afterwards
    ALPHA (1 - 0.1 D / d).
    """

    def __init__(self, planned_days: int, redraws: int = REDRAWS) -> None:
        self._planned, self._crossed = planned_days, np.zeros(redraws, bool)

    def next(self, days: int, scores: np.ndarray) -> float:
        """The critical value after so many whole days, from each redraw's score at that look."""
        progress = days / self._planned
        spent = progress * _SPENT_AS_PLANNED
        if progress > 1:
            spent = 1 - (1 - _SPENT_AS_PLANNED) / progress
        allowed = int(ALPHA * spent * len(scores)) - int(self._crossed.sum())
        critical = float(np.sort(scores[~self._crossed])[-1 - max(allowed, 0)])
        self._crossed |= scores > critical
        return max(critical, _LEAST_CRITICAL)


def look_days(planned_days: int, days: int) -> list[int]:
    """Those up to `days` that end with a look: each planned day, and then ever fewer."""
    looks = list(range(1, min(planned_days, days) + 1))
    while looks and (following := looks[-1] + max(int(_LATER_GAP * looks[-1]), 1)) <= days:
        looks.append(following)
    return looks
