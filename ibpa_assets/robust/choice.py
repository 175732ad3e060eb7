"""The rule that picks a hedge from the candidates' trials, and the record of that choice."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np

from ibpa_assets.auction.mechanisms import VCG_FEE
from ibpa_assets.core.display import Displayed
from ibpa_assets.robust.hedging import Hedge

if TYPE_CHECKING:
    import pandas as pd

TOLERATED_LOSS = 0.25  # the most that a step may lose in its worst case, as a share of its gain
WORTHWHILE = 0.03  # a smaller gain is within what the model and pacing may get wrong
SAFETY_MARGIN = 0.03  # a worst case has an error of its own, so it should clear its bar by this
_SAME_COST = 0.01


class Trial(NamedTuple):
    """How one candidate fared. Uplifts are over today's auction in the same scenario.

    Its regret in a scenario is the share of the best candidate's revenue there that it forgoes.
    With values as estimated, regret counts double.
    """

    hedge: Hedge
    uplift: float  # with values as estimated
    worst_uplift: float
    worst_scenario: str
    largest_regret: float
    uplifts: Sequence[float] = ()  # in every scenario

    @property
    def cost(self) -> float:
        """Its largest regret, plus all that its worst case falls short of the safety margin."""
        return self.largest_regret + max(SAFETY_MARGIN - self.worst_uplift, 0)

    @property
    def is_tolerable(self) -> bool:
        return is_tolerable(self.worst_uplift - SAFETY_MARGIN, self.uplift)


def is_tolerable(worst_uplift: float, uplift: float) -> bool:
    return worst_uplift >= -TOLERATED_LOSS * max(uplift, 0)


def beats_by_more_than_the_doubt(
    ours: Sequence[float], theirs: Sequence[float], lead_in_range: float = 0.0
) -> bool:
    """From uplifts in the same scenarios. The doubt is the most by which `ours` falls behind.

    Its mean lead must pass that, and be worthwhile. Any lead will do if its worst case is also
    the better by a worthwhile margin.

    Args:
        lead_in_range: Its mean lead in the markets that give the same logs, which counts if larger.
    """
    leads = np.subtract(ours, theirs)
    is_safer = min(ours) - min(theirs) > WORTHWHILE
    lead = max(leads.mean(), lead_in_range)
    return bool(lead > (0 if is_safer else max(-leads.min(), WORTHWHILE)))


def least_costly(trials: Sequence[Trial]) -> Trial:
    """Among those whose worst case is tolerable, if any is. The first wins a near tie, as it is
    the least hedged."""
    finalists = [trial for trial in trials if trial.is_tolerable] or trials
    best = min(finalists, key=lambda trial: trial.cost)
    return finalists[0] if finalists[0].cost <= best.cost + _SAME_COST else best


def contenders(trials: Sequence[Trial], error: float) -> list[Hedge]:
    """Those that could be the least costly of their family, if figures are off by `error`."""

    def is_tolerable_at(trial: Trial, shift: float) -> bool:
        return trial._replace(worst_uplift=trial.worst_uplift + shift).is_tolerable

    def could_win(trial: Trial) -> bool:
        family = [each for each in trials if each.hedge.family == trial.hedge.family]
        safe = [each for each in family if is_tolerable_at(each, -error)]
        is_near = trial.cost <= min(each.cost for each in safe or family) + error
        may_be_safe = is_tolerable_at(trial, error)
        return is_near and may_be_safe if safe else is_near or may_be_safe

    return [trial.hedge for trial in trials if could_win(trial)]


def best_trial(trials: Sequence[Trial]) -> Trial:
    """The least costly, unless it takes longer bids and does not clearly beat a scalar plan."""
    best = least_costly(trials)
    if best.hedge.scalar or not (scalars := [trial for trial in trials if trial.hedge.scalar]):
        return best
    scalar = least_costly(scalars)
    if best.is_tolerable and not scalar.is_tolerable:
        return best
    ours, theirs = (trial.uplifts or [trial.uplift] for trial in (best, scalar))
    return best if beats_by_more_than_the_doubt(ours, theirs) else scalar


@dataclass(frozen=True, eq=False, repr=False)
class HedgeChoice(Displayed):
    """The chosen hedge, and every candidate's trial.

    The figures are those that chose it: coarse fits on few draws. `stress_test` scores a plan.

    Attributes:
        doubt: The user's doubt times the market's.
        level_varies: Whether menus were left out, because the value level varies too much.
        failed_audit: Whether they were left out, because the best of them failed the audit.
        is_paced: Whether the candidates were scored in pacing equilibria.
    """

    chosen: Trial
    trials: tuple[Trial, ...]
    doubt: float
    level_varies: bool = False
    failed_audit: bool = False
    is_paced: bool = False

    shown_columns: ClassVar[Mapping[str, str]] = {
        "scalar": "",
        "level": ".2f",
        "spread": ".2f",
        "fee": ".2f",
        "reserve": ".2f",
        "newcomer": ".2f",
        "uplift": "+.1%",
        "worst_uplift": "+.1%",
        "largest_regret": ".1%",
        "chosen": "",
    }

    @property
    def hedge(self) -> Hedge:
        return self.chosen.hedge

    @property
    def safe(self) -> bool:
        """Whether the plan lost to today's auction in no scenario."""
        return self.chosen.worst_uplift >= 0

    @property
    def reason(self) -> str:
        """What the plan is and why, in sentences for a report."""
        sentences = []
        if self.failed_audit:
            sentences.append("The audit finds that lying pays under IBPA's best menus.")
        elif self.level_varies:
            sentences.append(
                "Bidders all see a value level that varies from auction to auction. They could"
                " game IBPA's menus with that, so none was tried."
            )
        if self.is_paced:
            sentences.append("Each candidate was scored after advertisers had paced their bids.")
        return " ".join([*sentences, f"The plan is {self.hedge}.", self._why])

    @property
    def _why(self) -> str:
        if self.doubt == 0 and len(self.trials) == 1:
            return "With a doubt of 0, no hedge was tried."
        why = "Of the plans tried, it forgoes and risks least."
        if self.hedge.scalar:
            rival = VCG_FEE if self.level_varies or self.failed_audit else "IBPA"
            why = f"{rival} does no better than a scalar-bid auction, beyond the doubt."
        if self.safe:
            return f"{why} It loses to today's auction in no scenario of the search."
        if all(trial.worst_uplift < 0 for trial in self.trials):
            return f"{why} No plan is safe: each earns less than today's auction in some scenario."
        return f"{why} It earns less than today's auction in some scenario."

    def row(self) -> dict[str, Any]:
        """The choice in plain values."""
        family = {"mechanism_family": self.hedge.family}
        verdict = {"doubt": self.doubt, "safe": self.safe, "reason": self.reason}
        return family | asdict(self.hedge) | verdict

    def rows(self) -> list[dict[str, Any]]:
        """A row for each candidate."""
        figures = "uplift", "worst_uplift", "worst_scenario", "largest_regret"
        return [
            asdict(trial.hedge)
            | {figure: getattr(trial, figure) for figure in figures}
            | {"chosen": trial is self.chosen}
            for trial in self.trials
        ]

    def to_frame(self) -> pd.DataFrame:
        import pandas as pd

        return pd.DataFrame(self.rows())

    def heading(self) -> str:
        return self.reason
