"""The incentive audit: find each sampled bidder's best lie, then score it on fresh draws."""

from __future__ import annotations

from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ibpa_assets.auction import Plan
from ibpa_assets.auction.batch import Auctions
from ibpa_assets.auction.draws import AuctionSampler
from ibpa_assets.auction.ibpa import LayeredRule
from ibpa_assets.counterfactual.misreports import MenuSearch, plain_lies
from ibpa_assets.counterfactual.trials import Bidder, Opposition, Trials
from ibpa_assets.errors import InputError
from ibpa_assets.market import Counts, Market
from ibpa_assets.tasks import RunTasks, run_serially

_STREAM, _PANELS, _CHECKS = 3, 8, 6
_SIGNIFICANT = 3.0  # standard errors
# Caps are measured on finite draws, so even an exact rule leaves gains of about this much.
_MEAN_TOLERANCE, _WORST_TOLERANCE = 0.005, 0.02


@dataclass(frozen=True)
class Audit:
    """Gains are shares of the mean truthful utility, and `revenue_lost` of truthful payments.

    Errors are those of the fresh draws, for the bidder types sampled. `mean_gain_sampling_se` adds
    the choice of types. The worst gain is that of the type which seemed worst before the fresh
    draws, over the larger of its own utility and the mean.
    """

    types: int
    mean_utility: float
    mean_gain: float
    mean_gain_se: float
    mean_gain_sampling_se: float
    worst_gain: float
    worst_gain_se: float
    revenue_lost: float
    revenue_lost_se: float
    lying_share: float
    losing_share: float
    withheld_share: float

    @property
    def truthful(self) -> bool:
        """Whether no gain stands out from both the noise and the tolerance."""
        return (
            self.mean_gain <= _MEAN_TOLERANCE + _SIGNIFICANT * self.mean_gain_se
            and self.worst_gain <= _WORST_TOLERANCE + _SIGNIFICANT * self.worst_gain_se
        )

    def row(self) -> dict[str, Any]:
        return asdict(self) | {"truthful": self.truthful}


class _Finding(NamedTuple):
    promise: float  # the gain on the draws that chose the lie
    lies: bool
    utility: float
    utility_se: float
    gain: float
    gain_se: float
    spend: float
    saving: float
    clicks: float
    withheld: float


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
    place on a roster, or else the first one.
    """
    rivals = competitors or market
    for side in (market, rivals):
        strangers = [a.name for a in side.advertisers if a.name not in plan.advertisers]
        if strangers or side.segments.names != plan.segments.names:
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
    places = np.array([plan.advertisers[a.name] for a in rivals.advertisers])
    shared = plan, AuctionSampler(rivals), places, rivals.bidders is None, draws
    tasks = [partial(_run_panel, *shared, own, (seed, _STREAM, i)) for i, own in enumerate(panels)]
    results = list(run_tasks(tasks, "Auditing incentives"))
    findings = _Finding(*np.array([finding for own, _ in results for finding in own]).T)
    return _summary(findings, np.sqrt(sum(variances for _, variances in results)))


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
    names = [market.advertisers[a].name for a in drawn.advertisers]
    return [
        [Bidder(plan.advertisers[names[b]], drawn.qualities[b], drawn.values[b]) for b in panel]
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
) -> tuple[list[_Finding], np.ndarray]:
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
        estimates = *_estimate(honest.utility), *_estimate(gain)
        findings.append(_Finding(promise, lie is not None, *estimates, *means))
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
        if gain > _SIGNIFICANT * error + 1e-6 * np.abs(honest).mean():
            lie, best = bid, utility
    return lie, float(np.mean(best - honest))


def _estimate(sample: np.ndarray) -> tuple[float, float]:
    return float(sample.mean()), float(sample.std(ddof=1) / np.sqrt(len(sample)))


def _summary(findings: Any, errors: np.ndarray) -> Audit:
    """From `findings` whose fields are arrays over all types."""
    types, spend = len(findings.gain), findings.spend.sum() or 1.0
    # Utility can be all but nothing, and then gains are measured against payments instead.
    utility = max(findings.utility.sum(), 0.01 * findings.spend.sum()) or 1.0
    units = np.maximum(findings.utility, utility / types)
    worst, gain = np.argmax(findings.promise / units), findings.gain.sum() / utility
    spread = np.sqrt(np.sum((findings.gain - gain * findings.utility) ** 2))
    loses = findings.utility + _SIGNIFICANT * findings.utility_se < -1e-6 * findings.spend
    return Audit(
        types=types,
        mean_utility=float(findings.utility.mean()),
        mean_gain=float(gain),
        mean_gain_se=float(errors[0] / utility),
        mean_gain_sampling_se=float(max(spread, errors[0]) / utility),
        worst_gain=float(findings.gain[worst] / units[worst]),
        worst_gain_se=float(findings.gain_se[worst] / units[worst]),
        revenue_lost=float(findings.saving.sum() / spend),
        revenue_lost_se=float(errors[1] / spend),
        lying_share=float(findings.lies.mean()),
        losing_share=float(loses.mean()),
        withheld_share=float(
            findings.withheld.sum() / (findings.withheld.sum() + findings.clicks.sum() or 1.0)
        ),
    )
