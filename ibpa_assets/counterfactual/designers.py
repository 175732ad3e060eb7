"""The functions that the table of mechanisms names. Each fits one kind of mechanism to a market."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

from ibpa_assets.auction import Gsp, Plan, build_plan
from ibpa_assets.auction.batch import Mechanism
from ibpa_assets.auction.building import partitioned, scalar_plan
from ibpa_assets.auction.mechanisms import MechanismEntry
from ibpa_assets.counterfactual.study import Study
from ibpa_assets.errors import InputError
from ibpa_assets.market import Market, Partition
from ibpa_assets.pricing import CurveSettings, RevenueCurve
from ibpa_assets.robust import hedged_plan, robust_plan


@dataclass(frozen=True, eq=False)
class DesignRequest:
    """All that a designer is given.

    Attributes:
        curve_settings: The study's, with the weight on utility that meets its utility floor.
        curves: The fitted curves that the entry's rule needs. There are none when the study's
            partitions split the market, since each part then needs its own.
    """

    entry: MechanismEntry
    market: Market
    study: Study
    curve_settings: CurveSettings
    curves: Mapping[str, RevenueCurve]
    seed: int

    @property
    def disclosure(self) -> Partition:
        """What this mechanism tells its bidders."""
        information, disclosure = self.study.partitions(self.market)
        segments = self.market.segments
        return {
            "segment": segments.full,
            "full": information,
            "study": disclosure,
            "none": segments.null,
        }[self.entry.disclosure]


def as_logged(request: DesignRequest) -> Gsp:
    """Today's auction, with the market's own pricing and reserves."""
    return Gsp.logged(request.market, request.study.equilibrium)


def with_best_floor(request: DesignRequest) -> Gsp:
    """GSP with the best single floor on quality times bid."""
    return _with_best_reserves(request, per_click=False, pricing="gsp")


def with_tuned_reserves(request: DesignRequest) -> Gsp:
    """Today's pricing with the best reserve per click in each disclosed block."""
    return _with_best_reserves(request, per_click=True, pricing=request.market.pricing)


def optimal_scalar(request: DesignRequest) -> Plan:
    """OPT-SB. It maximises revenue alone, whatever the study's utility floor."""
    plan = scalar_plan(request.market, request.disclosure, request.study.curves, request.seed)
    return replace(plan, mechanism=request.entry.name)


def ibpa(request: DesignRequest) -> Mechanism:
    """A plan under the entry's rule, or one for each block that the study discloses."""
    market, study, rule = request.market, request.study, request.entry.rule
    assert rule is not None
    if study.needs_one_plan(market):
        return build_plan(market, rule, curves=request.curves, billing=study.billing)
    information, disclosure = study.partitions(market)
    return partitioned(
        market, rule, information, disclosure, request.curve_settings, study.billing, request.seed
    )


def with_entry_fee(request: DesignRequest) -> Plan:
    """`VCG-fee`, with the fee and the reserve that earn most. It ignores any utility floor."""
    _require_one_plan(request)
    return build_plan(request.market, "vcg-fee", billing=request.study.billing, seed=request.seed)


def robust(request: DesignRequest) -> Plan:
    """The plan for the study's hedge, or else for the one that the search chooses."""
    market, study, settings = request.market, request.study, request.curve_settings
    _require_one_plan(request)
    if study.hedge:
        return hedged_plan(
            market,
            study.hedge,
            settings=settings,
            curves=request.curves,
            billing=study.billing,
            seed=request.seed,
        )
    return robust_plan(
        market,
        doubt=study.doubt,
        settings=settings,
        curves=request.curves,
        equilibrium=study.equilibrium,
        utility_floor=study.utility_floor,
        auctions=study.auctions,
        billing=study.billing,
        seed=request.seed,
    ).plan


def _require_one_plan(request: DesignRequest) -> None:
    if not request.study.needs_one_plan(request.market):
        raise InputError(f"{request.entry.name} needs full information and no disclosure")


def _with_best_reserves(request: DesignRequest, per_click: bool, pricing: str) -> Gsp:
    return Gsp.optimised(
        request.market,
        request.disclosure,
        equilibrium=request.study.equilibrium,
        per_click=per_click,
        auctions=request.study.auctions,
        seed=request.seed,
        pricing=pricing,
    )
