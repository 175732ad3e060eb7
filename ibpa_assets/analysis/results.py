"""The results that steps hand to each other, where the model has no type of its own for them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ibpa_assets.analysis.logs import BidLogs, BidMeans
from ibpa_assets.analysis.options import BidOptions, ScopeOptions
from ibpa_assets.auction import Gsp, Plan
from ibpa_assets.auction.building import tuned_plan
from ibpa_assets.auction.mechanisms import GSP_TUNED, IBPA_ROBUST
from ibpa_assets.budgets import given
from ibpa_assets.budgets.limits import Budgets
from ibpa_assets.budgets.logged_spend import SpendRow
from ibpa_assets.counterfactual import Comparison, Study
from ibpa_assets.counterfactual.earnings import Earnings
from ibpa_assets.decision.coverage import Coverage
from ibpa_assets.estimation.bidders.behaviour import Judgement
from ibpa_assets.estimation.bidders.checks import AdvertiserAccounts
from ibpa_assets.estimation.clicks.model import ClickModel
from ibpa_assets.estimation.clicks.quality import Qualities
from ibpa_assets.estimation.estimate import Estimate
from ibpa_assets.estimation.logs import AuctionLog, ClickReport, Labels
from ibpa_assets.estimation.priors.fitting import Pooling
from ibpa_assets.estimation.values.pooled import SegmentValues
from ibpa_assets.estimation.values.valuation import Behaviour
from ibpa_assets.evidence.inputs import EstimationInputs
from ibpa_assets.learning import Requests
from ibpa_assets.learning.launch import Launch
from ibpa_assets.market import Distribution, Market
from ibpa_assets.pricing import CurveSettings, RevenueCurve
from ibpa_assets.rehearsal.auctions import BeforeLaunch, LoggedAuctions
from ibpa_assets.rehearsal.decision_logs import Launched
from ibpa_assets.robust import Hedge, HedgeChoice


class Traffic(NamedTuple):
    """Each segment's number of logged auctions. Shape [segments]."""

    auctions: np.ndarray


class QualityScores(NamedTuple):
    """`listed` leaves out the anonymous bidder if no bid is anonymous."""

    qualities: Qualities
    listed: Qualities
    over_bids: Distribution


class Bidders(NamedTuple):
    """The verdict on the bidders, and what it means for each advertiser and each size of bid."""

    judgement: Judgement
    stated_correlation: float | None
    accounts: AdvertiserAccounts
    bid_to_value: list[dict[str, float]]


@dataclass(frozen=True, eq=False)
class Primitives:
    """Bid logs, and all that is estimated from them on the way to a market."""

    logs: BidLogs
    means: BidMeans
    traffic: Traffic
    clicks: ClickModel
    behaviour: Behaviour
    pooled: list[SegmentValues]


@dataclass(frozen=True, eq=False)
class BidSample:
    """The bids that a market was estimated from, and the choices made. It can be done again."""

    log: AuctionLog
    report: ClickReport
    labels: Labels
    clicks: ClickModel
    behaviour: Behaviour
    pooling: Pooling | None
    options: BidOptions

    def inputs(self, study: Study, slots: int | None, seed: int) -> EstimationInputs:
        estimation = self.log, self.clicks, self.labels, self.options
        return EstimationInputs(*estimation, study, self.behaviour, self.pooling, slots, seed)


class DecisionSample(NamedTuple):
    """The requests that a market was learned from, and the launch market that they moved."""

    launch: Market
    requests: Requests


class FromBids(NamedTuple):
    estimate: Estimate
    means: BidMeans
    sample: BidSample
    auctions: BeforeLaunch


class FromDecisions(NamedTuple):
    """`logged` are all the requests, and `before` the auctions before launch, if they are known."""

    launch: Launch
    logged: Requests
    before: BeforeLaunch | None
    launched: Launched


class Sources(NamedTuple):
    """What each kind of logs shows. Where there are decision logs, they have the last word."""

    bids: FromBids | None
    decisions: FromDecisions | None

    @property
    def estimated(self) -> EstimatedMarket:
        if self.decisions:
            return EstimatedMarket(self.decisions.launched.market)
        assert self.bids is not None
        return EstimatedMarket(self.bids.estimate.market)

    @property
    def auctions(self) -> LoggedAuctions:
        if self.decisions:
            return self.decisions.launched.auctions
        assert self.bids is not None
        return self.bids.auctions


class EstimatedMarket(NamedTuple):
    """With the slots of the logs. A plain `Market` is the one to design for and simulate."""

    market: Market


class Curves(NamedTuple):
    by_key: dict[str, RevenueCurve]

    @property
    def settings(self) -> CurveSettings:
        """Those of the fits, whose weight on utility meets any utility floor."""
        return next(iter(self.by_key.values())).settings


class Designs(NamedTuple):
    """Each mechanism that takes the market as exact."""

    by_name: dict[str, Plan | Gsp]


class Hedged(NamedTuple):
    """The robust plan and the tuned reserves, each with its allowance for error."""

    plan: Plan
    hedge: Hedge
    reserves: Gsp
    reserve_level: float

    @property
    def mechanisms(self) -> dict[str, Plan | Gsp]:
        return {GSP_TUNED: self.reserves, IBPA_ROBUST: self.plan}


class Hedging(NamedTuple):
    hedged: Hedged
    choice: HedgeChoice


class Simulation(NamedTuple):
    comparison: Comparison
    equilibrium: str
    slots: int | None  # if every auction was given the same number
    seed: int

    def row(self) -> dict[str, object]:
        """How the comparison was made."""
        made = {"auctions": self.comparison.auctions, "today": self.comparison.today}
        return made | {"equilibrium": self.equilibrium, "slots": self.slots, "seed": self.seed}


@dataclass(frozen=True, eq=False)
class Compared:
    """Every mechanism, and what each earns."""

    designs: Designs
    robust: Hedged
    earnings: Earnings

    @property
    def mechanisms(self) -> dict[str, Plan | Gsp]:
        return self.designs.by_name | self.robust.mechanisms

    def plan(self, name: str, market: Market) -> Plan:
        """The mechanism as it is served in the market that it was designed for."""
        plan = self.mechanisms[name]
        if name == GSP_TUNED:
            assert isinstance(plan, Gsp) and plan.reserves is not None
            return tuned_plan(market, plan.reserves)
        assert isinstance(plan, Plan)
        return plan

    def under(self, rule: str | None) -> str:
        """The mechanism that a plan rule deploys. With no rule it is the robust plan."""
        name = self.earnings.best_under(rule or "robust")
        assert name is not None
        return name

    def advisable(self, rule: str | None) -> list[str]:
        """Tuned reserves, the robust plan and that of any stated rule."""
        return list(dict.fromkeys([GSP_TUNED, IBPA_ROBUST, self.under(rule)]))

    def tried(self, options: ScopeOptions) -> dict[str, Plan | Gsp]:
        """Those to gather evidence on: all, or else today's auction and the advisable ones.

        They share their random numbers, so each one's evidence is the same in either case.
        """
        if not options.decision_only:
            return self.mechanisms
        wanted = [self.earnings.today, *self.advisable(options.rule)]
        return {name: each for name, each in self.mechanisms.items() if name in wanted}


@dataclass(frozen=True, eq=False)
class Spending:
    """What turns a sample of auctions into money a day, and the budgets that limit it."""

    coverage: Coverage
    spend: list[SpendRow]
    budgets: given.GivenBudgets | None

    def limits(self, market: Market, log_days: float | None) -> Budgets | None:
        """Against logged spend. Bids sent after launch already keep to their return targets."""
        if self.budgets and self.spend:
            return given.against_logged_spend(market, self.budgets.rows, self.spend)
        if self.budgets and (requests := self.coverage.daily_requests(log_days)):
            stated = Budgets.stated_in(
                given.with_stated_budgets(market, self.budgets.rows, requests)
            )
            return Budgets(stated.amounts, np.zeros(len(stated.amounts)))
        return None


class PlanInForce(NamedTuple):
    """`plan` is None if there is none to compare with, which `absence` then explains."""

    plan: Plan | None
    version: int = 0
    absence: str = "There is no current plan to compare with."
    on_trial: str | None = None  # the hash of a plan that is in a pilot
