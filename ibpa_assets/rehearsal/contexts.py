"""Where to act: what a plan gains in each context, and how surely.

The model forecasts an uplift for each class of contexts: those with the same engine, crowd and band
of levels. A context's own auctions then move it from its class, by as much as they can be trusted.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ibpa_assets.auction import Gsp, Plan
from ibpa_assets.auction.batch import Inventory
from ibpa_assets.auction.draws import AuctionSampler
from ibpa_assets.auction.plan import branches_of
from ibpa_assets.auction.plan_parts import routed, todays_branch
from ibpa_assets.auction.tally import tally_auctions
from ibpa_assets.core.streams import Stream, generator
from ibpa_assets.market import Market
from ibpa_assets.market.contexts import UNSEEN, places_among
from ibpa_assets.rehearsal.auctions import LoggedAuctions
from ibpa_assets.rehearsal.readings import TODAY, VALUES
from ibpa_assets.rehearsal.takings import on_bids, on_values, takings_of

_SIMULATED_BIDS = 400_000
_LEVEL_BANDS = 4  # where today's reserve is fixed in money, and so binds more at a low level


class ContextGains(NamedTuple):
    """Arrays of shape [contexts + 1], the last for unseen contexts.

    Attributes:
        uplifts, errors: Over today's auction at values, with their standard errors.
        revenues: Today's, as a share of that of all contexts.
        bidders: The mean number in an auction.
        branch_of: The plan's branch that runs the context.
    """

    uplifts: np.ndarray
    errors: np.ndarray
    revenues: np.ndarray
    bidders: np.ndarray
    branch_of: np.ndarray


def context_gains(
    plan: Plan, market: Market, logged: LoggedAuctions | None, seed: int
) -> ContextGains:
    """For a plan and a market that both have contexts."""
    assert plan.contexts is not None and market.contexts is not None
    contexts = market.contexts
    branch_of = plan.contexts.branch_of[places_among(contexts.names, plan.contexts.names)]
    crowds = np.array([each.mean for each in (*contexts.crowds, market.bidder_counts)])
    crowd_of, kinds = contexts.crowd_of % len(crowds), _kinds(market, branch_of)
    classes, shape = kinds * len(crowds) + crowd_of, (kinds.max() + 1, len(crowds))
    forecasts, noises, todays = (
        each.reshape(shape)[kinds]
        for each in _forecasts(plan, market, classes, shape[0] * shape[1], seed)
    )
    chances = _crowd_chances(logged, crowd_of, len(crowds)) * np.isfinite(todays)
    chances[np.arange(len(kinds)), crowd_of] += 1e-9
    chances /= chances.sum(axis=1, keepdims=True)
    weights = chances * (np.nan_to_num(todays) + 1e-300)
    uplifts = np.average(forecasts, axis=1, weights=weights)
    errors = np.sqrt(np.average(noises**2 + (forecasts - uplifts[:, None]) ** 2, 1, weights))
    if logged is not None:
        surprises, doubts = _surprises(plan, logged, classes, seed)
        uplifts, errors = np.maximum(uplifts + surprises, -1), np.hypot(errors, doubts)
    changes = np.array([each.takes_values for each in branches_of(plan)])[branch_of]
    changes |= (branch_of == 0) & plan.contexts.reserves.any()
    revenues = weights.sum(axis=1) * contexts.shares * contexts.levels
    revenues /= revenues.sum() or 1
    return ContextGains(uplifts * changes, errors * changes, revenues, chances @ crowds, branch_of)


def where_it_gains(plan: Plan, market: Market, logged: LoggedAuctions | None, seed: int) -> Plan:
    """The plan with today's auction in every context where it is not expected to earn more."""
    if plan.contexts is None or market.contexts is None:
        return plan
    gains, branches = context_gains(plan, market, logged, seed), plan.contexts.branches
    if not (loses := (gains.uplifts <= 0) & (gains.errors > 0)).any():
        return plan
    places = np.where(loses, len(branches) + 1, gains.branch_of)
    return replace(routed(plan, market, [*branches, todays_branch(market)], places), forecast=None)


def _kinds(market: Market, branch_of: np.ndarray) -> np.ndarray:
    """Equal for contexts with the same engine and band of levels."""
    assert market.contexts is not None
    contexts, bands = market.contexts, np.zeros(len(branch_of), np.int64)
    if market.reserve_elasticity < 1 and any(each.mean for each in market.reserves or ()):
        quantiles = np.arange(1, _LEVEL_BANDS) / _LEVEL_BANDS
        bands = np.searchsorted(np.quantile(contexts.levels, quantiles), contexts.levels)
    bands[UNSEEN] = -1
    traits = np.column_stack([branch_of, bands])
    return np.unique(traits, axis=0, return_inverse=True)[1].ravel()


def _crowd_chances(logged: LoggedAuctions | None, crowd_of: np.ndarray, crowds: int) -> np.ndarray:
    """Each context's posterior over the crowds, given its numbers of bids. [contexts + 1, crowds]

    The market puts a thin context in one crowd by lot, which is right only on average.
    """
    chances = np.eye(crowds)[crowd_of]
    if logged is None:
        return chances
    context, sizes = logged.contexts % len(crowd_of), logged.log.bidders
    counts = np.full((crowds, sizes.max() + 1), 0.1)
    np.add.at(counts, (crowd_of[context], sizes), 1)
    logs = np.log(counts / counts.sum(axis=1, keepdims=True))[:, sizes]
    scores = np.column_stack([np.bincount(context, row, len(crowd_of)) for row in logs])
    posterior = chances[:UNSEEN].mean(axis=0) * np.exp(scores - scores.max(axis=1, keepdims=True))
    chances[:UNSEEN] = posterior[:UNSEEN]
    return chances


def _forecasts(
    plan: Plan, market: Market, classes: np.ndarray, size: int, seed: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each class's uplift, its error of simulation, and today's revenue per auction at level 1.

    Small classes get more than their share of the simulated auctions. One that gets none has a
    revenue of NaN.
    """
    assert market.contexts is not None
    contexts = market.contexts
    shares = contexts.shares + 1e-9 / len(classes)
    shares = shares / np.bincount(classes, shares)[classes] ** 0.75
    sampler = AuctionSampler(
        replace(market, contexts=replace(contexts, shares=shares), readings={})
    )
    mechanisms, inventory = (plan.for_market(market), Gsp.logged(market)), Inventory.of(market)
    sums, auctions = np.zeros((6, size)), int(_SIMULATED_BIDS / market.bidder_counts.mean) + 1
    for batch in sampler.series(auctions, generator(seed, Stream.REHEARSAL, 1)):
        levels = contexts.levels[batch.contexts]
        ours, today = (
            tally_auctions(inventory, batch, m.run(batch)).spend / levels for m in mechanisms
        )
        for row, amounts in enumerate((None, ours, today, ours**2, ours * today, today**2)):
            sums[row] += np.bincount(classes[batch.contexts], amounts, size)
    count, ours, today, squares, products, today_squares = sums
    earned = np.where(today > 0, today, np.inf)
    ratios = np.where(today > 0, ours / earned, 1.0)
    variances = np.maximum(squares - 2 * ratios * products + ratios**2 * today_squares, 0)
    return ratios - 1, np.sqrt(variances) / earned, today / np.where(count > 0, count, np.nan)


def _surprises(
    plan: Plan, logged: LoggedAuctions, classes: np.ndarray, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """How far each context's uplift lies from its class's, by empirical Bayes, and its error.

    A context with n auctions has the gap g = (its revenue - the class's ratio * today's) / (n times
    the class's mean of today's), in units of its level. Its variance is v / n, for the variance v
    of one auction's. The true gaps have the variance t, by DerSimonian and Laird, and each keeps
    the share t / (t + v / n) of its own.
    """
    market, context = logged.market, logged.contexts % len(classes)
    assert market.contexts is not None
    mechanisms = {"plan": on_values(plan, market)}
    if plan.takes_values:
        today = takings_of(logged, {"": on_bids(logged.today, market)}, TODAY, seed=seed, repeats=1)
    else:  # so that the model of play cancels out
        today = takings_of(
            logged, {"": on_values(logged.today, market)}, VALUES, seed=seed, repeats=1
        )
    ours = takings_of(logged, mechanisms, VALUES, seed=seed, repeats=1)["plan"].revenues
    levels, group, size = market.contexts.levels[context], classes[context], classes.max() + 1
    ours, theirs = ours / levels, today[""].revenues / levels

    def class_means(amounts: np.ndarray) -> np.ndarray:
        return np.bincount(group, amounts, size) / np.maximum(np.bincount(group, None, size), 1)

    usual = np.where(class_means(theirs) > 0, class_means(theirs), np.inf)[group]
    gaps = (ours - theirs * class_means(ours)[group] / usual) / usual
    auctions = np.bincount(context, minlength=len(classes))
    means = np.bincount(context, gaps, len(classes)) / np.maximum(auctions, 1)
    variances = class_means(gaps**2)[classes]
    precisions = np.divide(auctions, variances, np.zeros(len(classes)), where=variances > 1e-12)
    excess = precisions @ means**2 - np.count_nonzero(precisions) + len(np.unique(group))
    between = max(excess, 0) / max(precisions.sum(), 1e-12)
    kept = between * precisions / (between * precisions + 1)
    return kept * means, np.sqrt(between * (1 - kept))
