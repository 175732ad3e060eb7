"""The incentive audit: find each sampled bidder's best lie, then score it on fresh draws.

A search always finds some lie that did well on the draws that it searched. Scoring that lie on
other draws keeps this luck out of the result.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from ibpa_assets.auction import Plan
from ibpa_assets.auction.ibpa import LayeredRule
from ibpa_assets.auction.tally import Tally
from ibpa_assets.core.streams import Stream, generator
from ibpa_assets.core.tasks import RunTasks, run_serially
from ibpa_assets.incentives.branches import Branch, material_branches
from ibpa_assets.incentives.misreports import MenuSearch, plain_lies
from ibpa_assets.incentives.panels import Panel, draw_panels
from ibpa_assets.incentives.result import SIGNIFICANT, Audit
from ibpa_assets.incentives.scoring import CHOOSING_SHARE, Scores, audit_of, clearly_gains, estimate
from ibpa_assets.incentives.trials import Bidder, Opposition, Trials
from ibpa_assets.market import Market

__all__ = ["Audit", "audit"]

_SCREENING_SHARE = 8  # plain lies are first tried on one in this many of the choosing auctions
_CHECKS = 6  # samples of rivals, as large in all as the searched one, that confirm a searched lie
_SEARCH_SEGMENTS = 8  # with more segments than this, the search draws fewer rivals for each
_LEAST_TYPES_SHARE = 0.25  # of the bidders, for even a small branch of a plan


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
    newcomer. Bidders see their context and the common factor. Where a plan runs several engines,
    they share the bidders, and the result is that of the engine under which lying pays most.
    """
    audits = [
        audit_branch(
            branch,
            math.ceil(types * max(branch.stake, _LEAST_TYPES_SHARE)),
            draws,
            seed,
            run_tasks,
            competitors,
        )
        for branch in material_branches(plan, market)
    ]
    return max(audits, key=lambda each: (not each.truthful, each.mean_gain))


def audit_branch(
    branch: Branch,
    types: int,
    draws: int,
    seed: int,
    run_tasks: RunTasks,
    competitors: Market | None = None,
) -> Audit:
    panels = draw_panels(branch, competitors, types, draws, seed)
    # What the search must beat depends only on the rivals, so panels that have the same share it.
    by_rivals = {panel.rivals: panel for panel in panels}
    searched = list(by_rivals.values()) if isinstance(branch.plan.engine, LayeredRule) else []
    tasks = [partial(_oppositions, panel) for panel in searched]
    oppositions = dict(zip(by_rivals, run_tasks(tasks, "Drawing rivals"), strict=False))
    trying = [partial(_run_panel, panel, oppositions.get(panel.rivals, [])) for panel in panels]
    return audit_of(list(run_tasks(trying, "Auditing incentives")))


def _oppositions(panel: Panel) -> list[Opposition]:
    """The first is the sample that the search climbs against, and the others are its checks."""
    size = _SEARCH_SEGMENTS * panel.draws // max(len(panel.plan.segments), _SEARCH_SEGMENTS)
    samples = []
    for number in range(1 + _CHECKS):
        rng = generator(panel.seed, Stream.AUDIT_RIVALS, panel.rivals.number, number)
        auctions = panel.rivals.auctions(size // _CHECKS if number else size, rng)
        samples.append(Opposition.of(panel.plan, auctions))
    return samples


def _run_panel(panel: Panel, oppositions: Sequence[Opposition]) -> Scores:
    """Choose and score each bidder's lie. One that has none is measured on the choosing draws."""
    plan, bidders, rng = panel.plan, panel.bidders, panel.generator()

    def trials(size: int) -> Trials:
        return Trials(plan, panel.rivals.auctions(size, rng), rng)

    choosing_size = panel.draws // CHOOSING_SHARE
    screening, choosing = trials(choosing_size // _SCREENING_SHARE), trials(choosing_size)
    fresh, scores = None, Scores()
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
        if lie is None:
            scores.add_honest(honest)
            continue
        fresh = fresh or trials(panel.draws)
        fresh.redraw()
        scores.add_liar(seeming_gain, fresh.play(bidder, bidder.values), fresh.play(bidder, lie))
    return scores


def _not_clearly_worse(bidder: Bidder, bids: np.ndarray, trials: Trials) -> list[np.ndarray]:
    """The bids that a few auctions do not already show to lose against the truth."""
    honest, kept = trials.play(bidder, bidder.values).utility, []
    for bid in bids:
        gain = estimate(trials.play(bidder, bid).utility - honest)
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
        if clearly_gains(utility - best, honest):
            lie, best = bid, utility
    return lie, float(np.mean(best - honest.utility))
