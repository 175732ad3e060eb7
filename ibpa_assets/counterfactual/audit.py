"""The incentive audit: find each sampled bidder's best lie, then score it on fresh draws."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from ibpa_assets.auction import Plan
from ibpa_assets.auction.batch import Auctions
from ibpa_assets.auction.draws import AuctionSampler
from ibpa_assets.auction.ibpa import LayeredRule
from ibpa_assets.counterfactual.audit_result import SIGNIFICANT, Audit, Finding, summarise
from ibpa_assets.counterfactual.misreports import MenuSearch, plain_lies
from ibpa_assets.counterfactual.trials import Bidder, Opposition, Trials
from ibpa_assets.errors import InputError
from ibpa_assets.market import Counts, Market
from ibpa_assets.tasks import RunTasks, run_serially

_STREAM, _PANELS, _CHECKS = 3, 8, 6


def audit(
    plan: Plan,
    market: Market,
    *,
    competitors: Market | None = None,
    types: int = 128,
    draws: int = 16_000,
    seed: int = 0,
    run_tasks: RunTasks = run_serially,
) -> Audit:
    """Audit `types` bidders from the plan's market, each on `draws` fresh auctions.

    They face truthful rivals from the same market, or from `competitors`. A bidder takes its own
    place on a roster, or else the first one. An advertiser that the plan does not list bids as its
    newcomer.
    """
    rivals = competitors or market
    for side in (market, rivals):
        strangers = [a.name for a in side.advertisers if a.name not in plan.advertisers]
        if (strangers and plan.newcomer is None) or side.segments.names != plan.segments.names:
            raise InputError("the plan was made for other segments or advertisers than these")
    if types < 1 or draws < 100:
        raise InputError("an audit needs at least 1 type and 100 draws")
    rng = np.random.default_rng([seed, _STREAM])
    panels = _panels(plan, market, types, rng)
    if rivals.bidders:  # a bidder is likelier to find itself in a crowded auction
        counts = rivals.bidders
        rivals = replace(
            rivals, bidders=Counts(counts.values, counts.values * counts.probabilities)
        )
    places = np.array([plan.advertisers.get(a.name, plan.newcomer) for a in rivals.advertisers])
    shared = plan, AuctionSampler(rivals), places, rivals.bidders is None, draws
    tasks = [partial(_run_panel, *shared, own, (seed, _STREAM, i)) for i, own in enumerate(panels)]
    results = list(run_tasks(tasks, "Auditing incentives"))
    findings = [finding for own, _ in results for finding in own]
    return summarise(findings, *np.sqrt(sum(variances for _, variances in results)))


def _panels(plan: Plan, market: Market, types: int, rng: np.random.Generator) -> list[list[Bidder]]:
    """Bidders that share draws of rivals. On a roster, a panel is of one advertiser."""
    size = len(market.advertisers)
    count = min(_PANELS // 2 if market.bidders else _PANELS // size * size or _PANELS, types)
    each = -(-types // count)
    if market.bidders:
        drawn = AuctionSampler(replace(market, bidders=Counts.of({each: 1.0}))).draw(count, rng)
        panels = np.arange(count * each).reshape(count, each)
    else:
        drawn = AuctionSampler(market).draw(count * each, rng)
        chosen = np.resize(rng.permutation(size), count)
        panels = np.arange(count * each).reshape(count, each) * size + chosen[:, None]
    in_plan = np.array([plan.advertisers.get(a.name, plan.newcomer) for a in market.advertisers])
    return [
        [Bidder(in_plan[drawn.advertisers[b]], drawn.qualities[b], drawn.values[b]) for b in panel]
        for panel in panels
    ]


def _run_panel(
    plan: Plan,
    sampler: AuctionSampler,
    places: np.ndarray,
    is_roster: bool,
    draws: int,
    bidders: list[Bidder],
    key: tuple[int, ...],
) -> tuple[list[Finding], np.ndarray]:
    """Each bidder's finding, and the variances of the panel's total gain and saving."""
    rng = np.random.default_rng(key)

    def auctions(size: int) -> Auctions:
        drawn = sampler.draw(max(min(size, 16 * sampler.batch_size), 50), rng)
        drawn.advertisers[:] = places[drawn.advertisers]
        if is_roster:  # the bid on trial comes first, and whoever was first takes its place
            first = drawn.offsets[:-1]
            own = first + int(np.argmax(places == bidders[0].advertiser))
            for column in (drawn.advertisers, drawn.qualities, drawn.values):
                column[own] = column[first]
        return drawn

    choosing, fresh = Trials(plan, auctions(draws // 8), rng), Trials(plan, auctions(draws), rng)
    size = 8 * draws // max(len(plan.segments), 8)
    layered = isinstance(plan.engine, LayeredRule)
    sizes = [size, *[size // _CHECKS] * _CHECKS] if layered else []
    sides = [Opposition(plan, auctions(own)) for own in sizes]
    findings, totals = [], np.zeros((2, len(fresh)))
    for i, bidder in enumerate(bidders):
        choosing.redraw()
        fresh.redraw()
        lie, promise = _choose_lie(plan, bidder, bidders[i - 1].values, choosing, sides)
        honest = (choosing if lie is None else fresh).play(bidder, bidder.values)
        lying = honest if lie is None else fresh.play(bidder, lie)
        gain, saving = lying.utility - honest.utility, honest.spend - lying.spend
        totals += 0 if lie is None else np.array([gain, saving])
        means = (x.mean() for x in (honest.spend, saving, honest.clicks, honest.withheld))
        estimates = *_estimate(gain), *_estimate(honest.utility)
        findings.append(Finding(lie is not None, promise, *estimates, *means))
    return findings, totals.var(axis=1, ddof=1) / totals.shape[1]


def _choose_lie(
    plan: Plan, bidder: Bidder, other: np.ndarray, trials: Trials, sides: list[Opposition]
) -> tuple[np.ndarray | None, float]:
    """The search's lie, unless a plain one does clearly better in the kernel; and its gain."""
    plain, lie = plain_lies(bidder.values, plan.segments.probabilities, other), None
    if isinstance(plan.engine, LayeredRule):
        lie = MenuSearch(plan, plan.engine, bidder).best_lie(plain, sides)
    honest = trials.play(bidder, bidder.values).utility
    best = honest if lie is None else trials.play(bidder, lie).utility
    for bid in plain:
        utility = trials.play(bidder, bid).utility
        gain, error = _estimate(utility - best)
        if gain > SIGNIFICANT * error + 1e-6 * np.abs(honest).mean():
            lie, best = bid, utility
    return lie, float(np.mean(best - honest))


def _estimate(sample: np.ndarray) -> tuple[float, float]:
    return float(sample.mean()), float(sample.std(ddof=1) / np.sqrt(len(sample)))
