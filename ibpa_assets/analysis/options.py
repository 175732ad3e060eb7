"""The options that steps declare. Each field is the key of ibpa.toml with the same name.

A step sees no other key, so its result holds for as long as these and its inputs do.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

from ibpa_assets.auction.mechanisms import IBPA_RESAMPLED, mechanisms_where
from ibpa_assets.core.findings import Effort
from ibpa_assets.counterfactual import Study
from ibpa_assets.estimation.options import EstimationOptions
from ibpa_assets.pricing import CurveSettings

_SCORING_PER_FITTING_DRAW = 8
_CROWD, _LEAST_SHARE_IN_A_CROWD = 20, 0.05
# The fields of `CurveSettings` that buy precision with time.
_EFFORT = ("levels", "draws", "scoring_draws", "bands", "refinements")


@dataclass(frozen=True)
class ClickOptions:
    adjust_slot_effects: bool
    sample_bids: int
    seed: int


@dataclass(frozen=True)
class BidOptions(EstimationOptions):
    seed: int = 0


@dataclass(frozen=True)
class SlotOptions:
    slots: int | None


@dataclass(frozen=True)
class RuleOptions:
    rule: str | None


@dataclass(frozen=True)
class ScopeOptions(RuleOptions):
    """Which mechanisms to try."""

    decision_only: bool


@dataclass(frozen=True)
class TrafficOptions:
    sampled_share: float
    log_days: float | None


@dataclass(frozen=True)
class CurveOptions:
    menus: str
    solver: str
    levels: int
    draws: int
    generations: int
    utility_weight: float
    utility_floor: float | None
    seed: int

    @property
    def curves(self) -> CurveSettings:
        return CurveSettings(
            menus=self.menus,
            solver=self.solver,
            levels=self.levels,
            draws=self.draws,
            scoring_draws=_SCORING_PER_FITTING_DRAW * self.draws,
            generations=self.generations,
            utility_weight=self.utility_weight,
        )


@dataclass(frozen=True)
class StudyOptions(CurveOptions, ScopeOptions):
    """What to design and simulate, and how finely."""

    auctions: int
    equilibrium: str | None
    billing: str | None
    compare_resampled: bool
    effort: str

    @property
    def study(self) -> Study:
        """The main comparison, but for the robust plan, which alone depends on the doubt."""
        added = [IBPA_RESAMPLED] if self.compare_resampled else []
        added += mechanisms_where(role="optional", rule=self.rule or "robust")
        return Study(
            curves=self.curves,
            auctions=self.auctions,
            equilibrium=self.equilibrium,
            mechanisms=tuple(dict.fromkeys([*Study.mechanisms, *added])),
            billing=self.billing,
            utility_floor=self.utility_floor,
            adds_robust=False,
        )

    @property
    def coarse_study(self) -> Study:
        """For steps that repeat the comparison: coarse, and never finer than the main one."""
        main, coarse = self.study, Study.coarse()
        curves, auctions = replace(main.curves, solver="gradient"), main.auctions
        if self.effort != "full":
            least = {key: min(getattr(curves, key), getattr(coarse.curves, key)) for key in _EFFORT}
            curves = replace(curves, **least)
            auctions = min(auctions, coarse.auctions)
        return replace(main, curves=curves, auctions=auctions, mechanisms=coarse.mechanisms)

    @property
    def stated(self) -> tuple[str, ...]:
        """The mechanisms that a stated rule may deploy, but for the robust plan."""
        return mechanisms_where(rule=self.rule) if self.rule not in (None, "robust") else ()

    def stopping_at(self, precision: float, *, is_coarse: bool = False) -> float | None:
        """The standard error at which to stop early. None simulates every one of the auctions.

        Only the default number is a mere limit, whether or not it was stated. A larger one asks
        nothing more of a coarse step.
        """
        auctions = min(self.auctions, Study.auctions) if is_coarse else self.auctions
        return precision if auctions == Study.auctions and self.effort != "full" else None

    def in_a_crowd(self, usual: int, bidders: float) -> int:
        """The auctions for one of many repeats: fewer with many `bidders`, as those vary less."""
        share = max(_CROWD / max(bidders, _CROWD), _LEAST_SHARE_IN_A_CROWD)
        return min(self.auctions, usual if self.effort == "full" else round(usual * share))

    def effort_of(self, study: Study, repeats: int = 1) -> Effort:
        used, main = ((s.curves.levels, s.curves.draws, s.auctions) for s in (study, self.study))
        coarse = any(ours < theirs for ours, theirs in zip(used, main, strict=True))
        return Effort(*used, repeats, coarse)


@dataclass(frozen=True)
class DoubtOptions(StudyOptions):
    doubt: float


@dataclass(frozen=True)
class HedgeOptions(DoubtOptions):
    log_days: float | None


@dataclass(frozen=True)
class AuditOptions(ScopeOptions):
    audit_types: int
    audit_draws: int
    seed: int


@dataclass(frozen=True)
class SimulationOptions(StudyOptions, SlotOptions):
    pass


@dataclass(frozen=True)
class BootstrapOptions(SimulationOptions):
    bootstrap_replicates: int


@dataclass(frozen=True)
class ToleranceOptions:
    backtest_tolerance: float


@dataclass(frozen=True)
class BacktestOptions(StudyOptions, ToleranceOptions):
    pass


@dataclass(frozen=True)
class PacingOptions(ScopeOptions, TrafficOptions):
    auctions: int
    effort: str
    doubt: float
    seed: int


@dataclass(frozen=True)
class AdviceOptions(RuleOptions, TrafficOptions, ToleranceOptions):
    pass


@dataclass(frozen=True)
class RehearsalOptions(AdviceOptions):
    seed: int


@dataclass(frozen=True)
class PromotionOptions(HedgeOptions, ToleranceOptions):
    revenue_tolerance: float
    require_approval: bool
    approval_limit: float | None


@dataclass(frozen=True)
class DriftOptions:
    drift_tolerance: float
