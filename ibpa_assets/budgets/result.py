"""The result of `budget_outcomes`: a row for each scenario and mechanism."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

from ibpa_assets.budgets.cases import NO_RESERVES, is_autobidding, is_capped_share
from ibpa_assets.core.display import Displayed

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


class BudgetOutcome(NamedTuple):
    """One mechanism in one scenario. Without convergence the first four figures are None.

    Attributes:
        revenue: Per auction.
        uplift: Over today's auction in the same scenario, as are the two changes.
        value_change: In what advertisers' clicks are worth to them, before they pay.
        capped_share: The share of today's spend that is capped. For given budgets, it is that of
            the advertisers whose limits bind under this mechanism.
        rounds, missed_share, start_gap: As in `Equilibrium`, where the last is `gap`.
    """

    scenario: str
    mechanism: str
    revenue: float | None
    uplift: float | None
    clicks_change: float | None
    value_change: float | None
    capped_share: float
    converged: bool = True
    rounds: int = 0
    missed_share: float = 0.0
    start_gap: float | None = None


@dataclass(frozen=True, eq=False, repr=False)
class BudgetOutcomes(Displayed):
    """Each mechanism at its pacing equilibrium in each scenario. `today` names today's auction."""

    outcomes: tuple[BudgetOutcome, ...]
    today: str

    shown_columns: ClassVar = {
        "scenario": "",
        "mechanism": "",
        "revenue": ".5g",
        "uplift": "+.1%",
        "clicks_change": "+.1%",
        "capped_share": ".0%",
        "converged": "",
    }

    def heading(self) -> str:
        return f"Each mechanism with paced bids, against {self.today} under the same budgets."

    def convergence(self) -> tuple[bool, str]:
        """Whether every equilibrium was found, and a sentence on how well."""
        failed = [f"{o.mechanism} ({o.scenario})" for o in self.outcomes if not o.converged]
        if failed:
            return False, f"No pacing equilibrium was found for {', '.join(failed)}."
        gap = max(outcome.start_gap or 0 for outcome in self.outcomes)
        return True, (
            "Every pacing equilibrium was found. Starting from high bids or from low ones changes"
            f" revenue by at most {gap:.1%}."
        )

    def tables(self) -> dict[str, list[dict[str, Any]]]:
        """The rows, apart by what they answer: budgets, return targets, or dropping reserves."""
        tables: dict[str, list[dict[str, Any]]] = {}
        for outcome in self.outcomes:
            table = "autobidder_outcomes" if is_autobidding(outcome.scenario) else "budget_outcomes"
            table = "open_auction_outcomes" if outcome.mechanism == NO_RESERVES else table
            tables.setdefault(table, []).append(outcome._asdict())
        return tables

    def to_frame(self) -> pd.DataFrame:
        """A row for each scenario and mechanism."""
        import pandas as pd

        numbers = ("revenue", "uplift", "clicks_change", "value_change", "start_gap")
        return pd.DataFrame(self.outcomes).astype(dict.fromkeys(numbers, float))

    def plot(self, axes: Axes | None = None) -> Axes:
        """Uplift against the capped share of spend, on `axes` or in a new figure."""
        frame = self.to_frame()
        frame = frame[frame["scenario"].map(is_capped_share)]
        uplifts = frame.pivot(index="capped_share", columns="mechanism", values="uplift")
        labels = {"xlabel": "Share of today's spend that is capped", "ylabel": "Uplift"}
        return uplifts.plot(ax=axes, marker="o", **labels)
