"""Every mechanism and every plan rule, each defined once.

The study, the settings, the command line, the assets and the report all read these two tables, so
a new mechanism is an entry here and a function that designs it. This module holds data only, and
is quick to import.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from typing import Literal, Protocol

from ibpa_assets.market.pricing_rules import PRICING_RULES, pricing_rule

GSP_LOGGED = PRICING_RULES["gsp"].logged_name
FP_LOGGED = PRICING_RULES["first-price"].logged_name
GSP_FD, GSP_ND, GSP_PD, GSP_TUNED = "GSP-FD", "GSP-ND", "GSP-PD", "GSP-tuned"
OPT_SB_FD, OPT_SB_ND, OPT_SB_PD = "OPT-SB-FD", "OPT-SB-ND", "OPT-SB-PD"
IBPA_PUBLISHED, IBPA_MATCHED, IBPA_RESAMPLED = "IBPA", "IBPA-matched", "IBPA-resampled"
IBPA_ROBUST, VCG_FEE = "IBPA-robust", "VCG-fee"

# position: one bid each, ranked by quality times bid. scalar: the optimal auction on one bid.
# ibpa and fee: a bid for every segment, met by menus or by VCG prices and an entry fee.
Family = Literal["position", "scalar", "ibpa", "fee"]
# When a mechanism is compared: as today's auction, by default, by default if the market was
# estimated from logs, only on request, or whenever the study discloses a part of the information.
Role = Literal["today", "default", "logs", "optional", "partial"]
# What bidders are told: the segment, all that the publisher knows, what the study says, or nothing.
Disclosure = Literal["segment", "full", "study", "none"]


@dataclass(frozen=True)
class PlanRule:
    """A kind of plan that can be deployed.

    Attributes:
        engine: The rule of `build_plan` that runs its auctions, and whose curves it needs.
        truthful: Whether bidding one's values is best, against the rivals that the plan assumes.
        billing: How it bills unless told otherwise.
    """

    name: str
    engine: str
    truthful: bool
    billing: str
    description: str


@dataclass(frozen=True)
class MechanismEntry:
    """A mechanism that a study can compare.

    Attributes:
        designer: The function that fits it to a market, as "module:function". It takes a
            `DesignRequest` and returns the mechanism. It is named, as an entry point is, so that
            it can live in any package and reading this table loads no compiled code.
        rule: The plan rule that deploys it. Position auctions have none.
    """

    name: str
    family: Family
    role: Role
    disclosure: Disclosure
    designer: str
    description: str
    rule: str | None = None

    @property
    def truthful(self) -> bool:
        return self.rule is not None and PLAN_RULES[self.rule].truthful


_RULES = (
    PlanRule("robust", "matched", True, "proportional", "IBPA that allows for wrong estimates"),
    PlanRule("matched", "matched", True, "proportional", "IBPA with supply capped in each segment"),
    PlanRule("published", "published", False, "flat", "IBPA as published, which bidders can game"),
    PlanRule("resampled", "resampled", True, "proportional", "IBPA as in the paper's web appendix"),
    PlanRule("scalar", "scalar", True, "flat", "the best auction on one bid"),
    PlanRule("vcg-fee", "vcg-fee", True, "proportional", "VCG with an entry fee that rivals set"),
)
PLAN_RULES = {rule.name: rule for rule in _RULES}
# The rules of `build_plan`. `Plan.rule` is one of these, or else one of the `PRICING_RULES`.
RULES = tuple(rule.name for rule in _RULES if rule.engine == rule.name)
BILLINGS = ("proportional", "flat")

_DESIGNERS = "ibpa_assets.counterfactual.designers"
_MECHANISMS = (
    MechanismEntry(
        GSP_LOGGED,
        family="position",
        role="today",
        disclosure="segment",
        designer=f"{_DESIGNERS}:as_logged",
        description="Today’s auction: generalised second price, with the reserves in the logs.",
    ),
    MechanismEntry(
        FP_LOGGED,
        family="position",
        role="today",
        disclosure="segment",
        designer=f"{_DESIGNERS}:as_logged",
        description="Today’s auction: first price, with the reserves in the logs.",
    ),
    MechanismEntry(
        GSP_FD,
        family="position",
        role="default",
        disclosure="full",
        designer=f"{_DESIGNERS}:with_best_floor",
        description="The paper’s benchmark: GSP with the segment fully disclosed to bidders, and"
        " the best single reserve on quality times bid.",
    ),
    MechanismEntry(
        GSP_ND,
        family="position",
        role="default",
        disclosure="none",
        designer=f"{_DESIGNERS}:with_best_floor",
        description="GSP with the best single reserve, and no disclosure of the segment.",
    ),
    MechanismEntry(
        GSP_TUNED,
        family="position",
        role="default",
        disclosure="full",
        designer=f"{_DESIGNERS}:with_tuned_reserves",
        description="Today’s auction with a tuned per-click reserve for each segment.",
    ),
    MechanismEntry(
        OPT_SB_FD,
        family="scalar",
        role="default",
        disclosure="full",
        designer=f"{_DESIGNERS}:optimal_scalar",
        description="The optimal auction that takes one (scalar) bid, with full disclosure.",
        rule="scalar",
    ),
    MechanismEntry(
        OPT_SB_ND,
        family="scalar",
        role="default",
        disclosure="none",
        designer=f"{_DESIGNERS}:optimal_scalar",
        description="The optimal auction that takes one bid, with no disclosure.",
        rule="scalar",
    ),
    MechanismEntry(
        IBPA_PUBLISHED,
        family="ibpa",
        role="default",
        disclosure="study",
        designer=f"{_DESIGNERS}:ibpa",
        description="The rule as published. Advertisers bid for every segment, and are not told"
        " which one is on sale.",
        rule="published",
    ),
    MechanismEntry(
        IBPA_MATCHED,
        family="ibpa",
        role="default",
        disclosure="study",
        designer=f"{_DESIGNERS}:ibpa",
        description="IBPA with supply capped in each segment, which makes it truthful.",
        rule="matched",
    ),
    MechanismEntry(
        IBPA_ROBUST,
        family="ibpa",
        role="logs",
        disclosure="none",
        designer=f"{_DESIGNERS}:robust",
        description="Truthful IBPA with entry fees that allow for errors in the estimates. It is"
        " VCG-fee, or the best auction on one bid, where that does better across those errors.",
        rule="robust",
    ),
    MechanismEntry(
        VCG_FEE,
        family="fee",
        role="default",
        disclosure="none",
        designer=f"{_DESIGNERS}:with_entry_fee",
        description="VCG prices with reserves, and an entry fee set from the rivals’ bids alone."
        " It needs no estimate of an auction’s value level.",
        rule="vcg-fee",
    ),
    MechanismEntry(
        IBPA_RESAMPLED,
        family="ibpa",
        role="optional",
        disclosure="study",
        designer=f"{_DESIGNERS}:ibpa",
        description="The truthful rule of the paper’s web appendix.",
        rule="resampled",
    ),
    MechanismEntry(
        GSP_PD,
        family="position",
        role="partial",
        disclosure="study",
        designer=f"{_DESIGNERS}:with_best_floor",
        description="GSP with the best single reserve, and some of the attributes disclosed.",
    ),
    MechanismEntry(
        OPT_SB_PD,
        family="scalar",
        role="partial",
        disclosure="study",
        designer=f"{_DESIGNERS}:optimal_scalar",
        description="The optimal auction that takes one bid, with some attributes disclosed.",
        rule="scalar",
    ),
)
MECHANISM_TABLE = {entry.name: entry for entry in _MECHANISMS}


class _Logged(Protocol):
    """The fields of a `Market` that describe today's auction."""

    @property
    def pricing(self) -> str: ...
    @property
    def equilibrium(self) -> str | None: ...
    @property
    def reserves(self) -> object: ...


def mechanisms_where(
    *, family: Family | None = None, role: Role | None = None, rule: str | None = None
) -> tuple[str, ...]:
    """The names of the entries that have all the given values, in the table's order."""
    return tuple(
        entry.name
        for entry in _MECHANISMS
        if family in (None, entry.family)
        and role in (None, entry.role)
        and rule in (None, entry.rule)
    )


def mechanisms_run_by(rule: str) -> tuple[str, ...]:
    """Those that a plan with this `Plan.rule` can be. A robust plan has one of three."""
    if rule in PRICING_RULES:
        return PRICING_RULES[rule].logged_name, GSP_TUNED
    robust = (IBPA_ROBUST,) if rule in ("matched", "scalar", "vcg-fee") else ()
    return mechanisms_where(rule=rule) + robust


def scalar_mechanism(blocks: int, segments: int) -> str:
    """The name of OPT-SB when it discloses which of so many blocks the segment is in."""
    if blocks == segments:
        return OPT_SB_FD
    return OPT_SB_ND if blocks == 1 else OPT_SB_PD


def today_name(market: _Logged) -> str:
    """The name of today's auction. GSP-FD stands in where a market says nothing of it."""
    name = pricing_rule(market.pricing).logged_name
    is_described = name != GSP_LOGGED or market.reserves or market.equilibrium
    return name if is_described else GSP_FD


def today_among(names: Collection[str]) -> str | None:
    """The one of these mechanisms that stands for today's auction, if any does."""
    return next((name for name in (*mechanisms_where(role="today"), GSP_FD) if name in names), None)
