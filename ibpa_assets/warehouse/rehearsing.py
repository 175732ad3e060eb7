"""A release's logged auctions, with what it takes to rehearse any plan as its run would."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ibpa_assets.analysis.options import TrafficOptions
from ibpa_assets.analysis.results import Spending
from ibpa_assets.analysis.steps.rehearsal import rehearse_plans
from ibpa_assets.auction import Plan
from ibpa_assets.decision import Recommendation
from ibpa_assets.errors import InputError, did_you_mean
from ibpa_assets.estimation.logs import is_anonymous
from ibpa_assets.rehearsal.auctions import LoggedAuctions
from ibpa_assets.rehearsal.floors import FloorTable
from ibpa_assets.rehearsal.outlook import OutlookRow
from ibpa_assets.rehearsal.readings import SERVED
from ibpa_assets.rehearsal.scoring import Rehearsed
from ibpa_assets.rehearsal.storage import load_auctions
from ibpa_assets.rehearsal.suggestions import (
    Statement,
    busiest_context,
    segment_bids,
    suggested_bids,
)
from ibpa_assets.warehouse.headline import settings_used
from ibpa_assets.warehouse.home import Home
from ibpa_assets.warehouse.publishing import current_release, open_published
from ibpa_assets.warehouse.results import read
from ibpa_assets.warehouse.results.decision import AUCTION_PLAN
from ibpa_assets.warehouse.results.design import GSP_RESERVES
from ibpa_assets.warehouse.results.logs import LOG_SUMMARY
from ibpa_assets.warehouse.results.rehearsal import ADVERTISER_OUTLOOK
from ibpa_assets.warehouse.store import Row, Store


@dataclass(frozen=True, eq=False)
class PublishedAuctions:
    """`outlook` is the run's own, for the plan whose hash is `candidate`."""

    release: Path
    plan_file: Path
    logged: LoggedAuctions
    spending: Spending
    settings: dict[str, Any]
    logs: Row
    candidate: str
    outlook: list[OutlookRow]
    advice: Recommendation | None
    reserves: dict[str, float]

    @classmethod
    def of(cls, home: Home) -> PublishedAuctions:
        with open_published(home) as con:
            release, store = current_release(home), Store(con)
            if not (release / home.auctions.name).exists():
                cause = "these results are from a release that kept no logged auctions"
                raise InputError(cause, "Run again in this home.", home.root)
            in_force = release / home.plan.name
            return cls(
                release=release,
                plan_file=in_force if in_force.exists() else release / home.candidate.name,
                logged=load_auctions(release / home.auctions.name),
                spending=read(Spending, store),
                settings=settings_used(con),
                logs=store.one(LOG_SUMMARY),
                candidate=store.one(AUCTION_PLAN)["hash"],
                outlook=[OutlookRow(**row) for row in store.rows(ADVERTISER_OUTLOOK)],
                advice=read(Recommendation, store),
                reserves={r["segment"]: r["reserve_per_click"] for r in store.rows(GSP_RESERVES)},
            )

    def rehearse(self, plan: Plan, seed: int | None) -> tuple[list[Rehearsed], list[OutlookRow]]:
        """The plan's two rows, and each advertiser's outlook. The default seed is the run's."""
        traffic = TrafficOptions(self.settings["sampled_share"], self.settings["log_days"])
        seed = self.settings["seed"] if seed is None else seed
        plans = {plan.mechanism or plan.rule: plan}
        trials, outlook = rehearse_plans(self.logged, plans, self.spending, traffic, seed)
        return [trial.row for trial in trials[-2:]], outlook

    def statement(
        self, advertiser: str, plan: Plan, seed: int | None, context: str | None = None
    ) -> Statement:
        """Its bids are those in `context`, or else in the one where it bids most."""
        (place,) = self._places([advertiser])
        context = self._known(context) or busiest_context(self.logged, place)
        outlook = self.outlook
        if plan.hash != self.candidate or seed is not None:
            outlook = self.rehearse(plan, seed)[1] + [row for row in outlook if row.bids == SERVED]
        return Statement(
            advertiser=advertiser,
            plan=plan,
            outlook=[row for row in outlook if row.advertiser == advertiser],
            bids=segment_bids(self.logged, plan, place, context),
            logged=self.logged,
            has_budget=any(row["advertiser"] == advertiser for row in self._budgets),
            currency=self.logs["currency"],
            per_thousand=bool(self.logs["per_thousand"]),
            synthetic=self.logs["synthetic"],
            context=context,
        )

    def suggested_bids(
        self, plan: Plan, names: Sequence[str] | None, context: str | None = None
    ) -> dict[str, dict[str, float]]:
        """By advertiser and segment, for these advertisers or else for all that have a name."""
        if self.logged.market.contexts is not None and context is None:
            cause = "values differ by context, and a standing bid holds in all of them"
            raise InputError(cause, "Name the context to suggest bids for, with --context.")
        if names is None:
            listed = self.logged.market.advertisers
            names = [each.name for each in listed if not is_anonymous(each.name)]
        return suggested_bids(self.logged, plan, self._places(names), self._known(context))

    def floors(self) -> FloorTable:
        reserves = np.array([self.reserves[name] for name in self.logged.market.segments.names])
        return FloorTable.of(self.logged, reserves, self.settings.get("context_by") or ())

    def click_rate(self) -> float | None:
        """A typical ad's in the top slot, if a click report has shown it."""
        if not self.logs["clicks"]:
            return None
        market, log = self.logged.market, self.logged.log
        effects = market.segments.click_effects[self.logged.segment_of_bid]
        return float(market.slot_effects[0] * np.mean(log.quality * effects))

    @property
    def _budgets(self) -> Sequence[Any]:
        return self.spending.budgets.rows if self.spending.budgets else []

    def _known(self, context: str | None) -> str | None:
        contexts = self.logged.market.contexts
        if context is not None and (contexts is None or context not in contexts.index):
            remedy = (
                "Run with --context-by."
                if contexts is None
                else did_you_mean(context, contexts.names)
            )
            raise InputError(f"the logs have no context {context!r}", remedy)
        return context

    def _places(self, names: Sequence[str]) -> list[int]:
        listed = self.logged.market.advertiser_index
        for name in names:
            if name not in listed:
                raise InputError(
                    f"the logs have no advertiser {name!r}", did_you_mean(name, listed)
                )
        return [listed[name] for name in names]
