"""The incentive audit: find each sampled bidder's best lie, then score it on fresh draws.

A search always finds some lie that did well on the draws that it searched. Scoring that lie on
other draws keeps this luck out of the result.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ibpa_assets.auction import Plan
from ibpa_assets.auction.batch import Auctions
from ibpa_assets.auction.draws import AuctionSampler
from ibpa_assets.auction.ibpa import LayeredRule
from ibpa_assets.auction.tally import Tally
from ibpa_assets.core.streams import Stream, generator
from ibpa_assets.core.tasks import RunTasks, run_serially
from ibpa_assets.errors import InputError
from ibpa_assets.incentives.misreports import MenuSearch, plain_lies
from ibpa_assets.incentives.result import SIGNIFICANT, Audit, Finding, summarise
from ibpa_assets.incentives.trials import Bidder, Opposition, Trials
from ibpa_assets.market import Counts, Market

__all__ = ["Audit", "audit"]

# A panel is a set of bidders who face the same draws of rivals, and is one task for a worker.
_POPULATION_PANELS, _ROSTER_PANELS = 4, 8
_CHOOSING_SHARE = 8  # lies are chosen on one auction for every this many that score them
_SCREENING_SHARE = 8  # and plain lies are first tried on one in this many of those
_CHECKS = 6  # samples of rivals, as large in all as the searched one, that confirm a searched lie
_SEARCH_SEGMENTS = 8  # with more segments than this, the search draws fewer rivals for each
_FEWEST_AUCTIONS, _MOST_BATCHES = 50, 16  # in one sample; the second bounds memory
_ROUNDING = 1e-6  # of utility: a smaller gain is no gain
_OTHER_MARKET = "the plan was made for other segments or advertisers than these"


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
    rival_market = competitors or market
    if not plan.takes_values:
        raise InputError(f"bidders shade their bids under the {plan.rule} rule, so it has no audit")
    if not market.segments.names == rival_market.segments.names == plan.segments.names:
        raise InputError(_OTHER_MARKET)
    if types < 1 or draws < 100:
        raise InputError("an audit needs at least 1 type and 100 draws")
    panels = _panels(plan, market, types, generator(seed, Stream.AUDIT_TYPES))
    rivals = _Rivals.of(plan, rival_market, draws, seed)
    places = [rivals.place_of(panel[0]) for panel in panels]

    # What the search must beat depends only on the bidder's place, so panels share it.
    searched = sorted(set(places)) if isinstance(plan.engine, LayeredRule) else []
    samples = [(place, number) for place in searched for number in range(1 + _CHECKS)]
    tasks = [partial(rivals.opposition, *sample) for sample in samples]
    oppositions: dict[int, list[Opposition]] = {place: [] for place in places}
    for (place, _), opposition in zip(samples, run_tasks(tasks, "Drawing rivals"), strict=True):
        oppositions[place].append(opposition)

    panel_tasks = [
        partial(_run_panel, rivals, panel, number, oppositions[place])
        for number, (panel, place) in enumerate(zip(panels, places, strict=True))
    ]
    results: list[_PanelResult] = list(run_tasks(panel_tasks, "Auditing incentives"))
    return summarise(
        [finding for result in results for finding in result.findings],
        gain_se=math.hypot(*(result.gain_se for result in results)),
        saving_se=math.hypot(*(result.saving_se for result in results)),
    )


def _indices_in(plan: Plan, market: Market) -> np.ndarray:
    """The plan's index for each of the market's advertisers."""
    indices = [plan.advertisers.get(each.name, plan.newcomer) for each in market.advertisers]
    if None in indices:
        raise InputError(_OTHER_MARKET)
    return np.array(indices)


def _panels(plan: Plan, market: Market, types: int, rng: np.random.Generator) -> list[list[Bidder]]:
    """At least `types` bidders, in panels of equal size. On a roster a panel is one advertiser."""
    advertisers = len(market.advertisers)
    if market.bidders:
        count = min(_POPULATION_PANELS, types)
    else:  # as many for each advertiser, where there are few enough
        count = min(_ROSTER_PANELS // advertisers * advertisers or _ROSTER_PANELS, types)
    size = math.ceil(types / count)
    members = np.arange(count * size).reshape(count, size)  # as indices of the drawn bids
    if market.bidders:
        drawn = AuctionSampler(replace(market, bidders=Counts.of({size: 1.0}))).draw(count, rng)
    else:
        drawn = AuctionSampler(market).draw(count * size, rng)
        members = members * advertisers + np.resize(rng.permutation(advertisers), count)[:, None]
    in_plan = _indices_in(plan, market)[drawn.advertisers]
    return [
        [Bidder(in_plan[bid], drawn.qualities[bid], drawn.values[bid]) for bid in panel]
        for panel in members
    ]


@dataclass(frozen=True, eq=False)
class _Rivals:
    """Draws auctions as the bidder on trial sees them."""

    plan: Plan
    sampler: AuctionSampler
    in_plan: np.ndarray  # the plan's index for each of their advertisers
    is_roster: bool
    draws: int
    seed: int

    @classmethod
    def of(cls, plan: Plan, market: Market, draws: int, seed: int) -> _Rivals:
        if counts := market.bidders:  # a bidder is likelier to find itself in a crowded auction
            by_size = Counts(counts.values, counts.values * counts.probabilities)
            market = replace(market, bidders=by_size)
        in_plan = _indices_in(plan, market)
        return cls(plan, AuctionSampler(market), in_plan, market.bidders is None, draws, seed)

    def place_of(self, bidder: Bidder) -> int:
        """The bid that it replaces in each auction: its own on a roster, or else the first."""
        return int(np.argmax(self.in_plan == bidder.advertiser)) if self.is_roster else 0

    def auctions(self, size: int, place: int, rng: np.random.Generator) -> Auctions:
        """About `size` auctions without the bid at `place`. Their first bid is left to be set."""
        size = max(min(size, _MOST_BATCHES * self.sampler.batch_size), _FEWEST_AUCTIONS)
        drawn = self.sampler.draw(size, rng)
        drawn.advertisers[:] = self.in_plan[drawn.advertisers]
        if place:
            first = drawn.offsets[:-1]
            for column in (drawn.advertisers, drawn.qualities, drawn.values):
                column[first + place] = column[first]
        return drawn

    def opposition(self, place: int, number: int) -> Opposition:
        """Sample 0 is the one that the search climbs against, and the others are its checks."""
        size = _SEARCH_SEGMENTS * self.draws // max(len(self.plan.segments), _SEARCH_SEGMENTS)
        rng = generator(self.seed, Stream.AUDIT_RIVALS, place, number)
        auctions = self.auctions(size // _CHECKS if number else size, place, rng)
        return Opposition.of(self.plan, auctions)


class _PanelResult(NamedTuple):
    """Its bidders share rivals, so the errors of their totals are measured for the whole panel."""

    findings: list[Finding]
    gain_se: float
    saving_se: float


def _run_panel(
    rivals: _Rivals, bidders: list[Bidder], number: int, oppositions: Sequence[Opposition]
) -> _PanelResult:
    """Choose and score each bidder's lie. One that has none is measured on the choosing draws."""
    plan, place = rivals.plan, rivals.place_of(bidders[0])
    rng = generator(rivals.seed, Stream.AUDIT_RIVALS, number)

    def trials(size: int) -> Trials:
        return Trials(plan, rivals.auctions(size, place, rng), rng)

    choosing_size = rivals.draws // _CHOOSING_SHARE
    screening, choosing = trials(choosing_size // _SCREENING_SHARE), trials(choosing_size)
    fresh, findings, gains, savings = None, [], [], []
    for i, bidder in enumerate(bidders):
        screening.redraw()
        choosing.redraw()
        honest = choosing.play(bidder, bidder.values)
        plain = plain_lies(bidder.values, plan.segments.probabilities, bidders[i - 1].values)
        searched = None
        if isinstance(plan.engine, LayeredRule):
            searched = MenuSearch(plan, plan.engine, bidder).best_lie(plain, oppositions)
        promising = _not_clearly_worse(bidder, plain, screening)
        lie, seeming_gain = _choose_lie(bidder, searched, promising, honest, choosing)
        lying = honest
        if lie is not None:
            fresh = fresh or trials(rivals.draws)
            fresh.redraw()
            honest, lying = fresh.play(bidder, bidder.values), fresh.play(bidder, lie)
            gains.append(lying.utility - honest.utility)
            savings.append(honest.spend - lying.spend)
        findings.append(_finding(lie is not None, seeming_gain, honest, lying))
    if not gains:
        return _PanelResult(findings, 0.0, 0.0)
    errors = (_estimate(np.sum(by_bidder, axis=0)).error for by_bidder in (gains, savings))
    return _PanelResult(findings, *errors)


def _not_clearly_worse(bidder: Bidder, bids: np.ndarray, trials: Trials) -> list[np.ndarray]:
    """The bids that a few auctions do not already show to lose against the truth."""
    honest, kept = trials.play(bidder, bidder.values).utility, []
    for bid in bids:
        gain = _estimate(trials.play(bidder, bid).utility - honest)
        if gain.mean + SIGNIFICANT * gain.error >= 0 and not np.array_equal(bid, bidder.values):
            kept.append(bid)
    return kept


def _choose_lie(
    bidder: Bidder,
    searched: np.ndarray | None,
    plain: Sequence[np.ndarray],
    honest: Tally[np.ndarray],
    trials: Trials,
) -> tuple[np.ndarray | None, float]:
    """The searched lie, unless a plain one does clearly better in the kernel; and its gain."""
    lie = searched
    best = honest.utility if lie is None else trials.play(bidder, lie).utility
    for bid in plain:
        utility = trials.play(bidder, bid).utility
        gain = _estimate(utility - best)
        if gain.mean > SIGNIFICANT * gain.error + _ROUNDING * np.abs(honest.utility).mean():
            lie, best = bid, utility
    return lie, float(np.mean(best - honest.utility))


def _finding(
    lies: bool, seeming_gain: float, honest: Tally[np.ndarray], lying: Tally[np.ndarray]
) -> Finding:
    gain, utility = _estimate(lying.utility - honest.utility), _estimate(honest.utility)
    return Finding(
        lies=lies,
        seeming_gain=seeming_gain,
        gain=gain.mean,
        gain_se=gain.error,
        utility=utility.mean,
        utility_se=utility.error,
        spend=honest.spend.mean(),
        saving=np.mean(honest.spend - lying.spend),
        clicks=honest.clicks.mean(),
        withheld=honest.withheld.mean(),
    )


class _Estimate(NamedTuple):
    mean: float
    error: float


def _estimate(sample: np.ndarray) -> _Estimate:
    mean = float(sample.mean())
    deviations = sample - mean
    return _Estimate(mean, math.sqrt(deviations @ deviations / (len(sample) - 1) / len(sample)))
