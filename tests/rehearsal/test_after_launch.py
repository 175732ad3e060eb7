"""The uplift after launch, whoever has moved, and refits under a weekly cycle."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from ibpa_assets.auction import Gsp
from ibpa_assets.auction.building import todays_plan
from ibpa_assets.counterfactual import simulate
from ibpa_assets.decision.promotion import refit_check
from ibpa_assets.learning import Requests, draw_requests
from ibpa_assets.learning.requests import DAY, run_plan
from ibpa_assets.rehearsal.comparing import as_logged
from ibpa_assets.rehearsal.decision_logs import learn_after_launch
from ibpa_assets.rehearsal.moves import measure_moves
from ibpa_assets.rehearsal.takings import takings_of
from tests.learning.logs import (
    JUNE_FIRST,
    contexts_of,
    fit,
    launch_market,
    launch_plan,
    with_factors,
)
from tests.rehearsal.cases import analysed_retailer, retailer

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
MARKUP = 1.3  # of the retailer's advertisers' values over their old bids


def revenues(plan, requests):
    spend = run_plan(plan, requests, np.random.default_rng(0)).spend
    return np.bincount(requests.request_of, spend, len(requests))


@cache
def at_old_bids():
    """The retailer's auctions as requests, with whole standing bids."""
    bids, _, standing = retailer()
    segments, names = sorted(set(bids.segment)), sorted(standing)
    vectors = np.array([[standing[n]["values"].get(s, 0) for s in segments] for n in names])
    first = bids.drop_duplicates("auction_id")
    advertisers, on_sale = (
        np.searchsorted(names, bids.advertiser),
        np.searchsorted(segments, first.segment),
    )
    times = np.arange(len(first), dtype=float)
    offsets, values = np.append(first.index, len(bids)), vectors[advertisers].astype(np.float32)
    per_bid = advertisers, bids.quality.to_numpy(), values
    slots = first.slots.to_numpy()
    return Requests(
        tuple(segments), tuple(names), times, on_sale, slots, offsets, *per_bid, times, on_sale
    )


def launched_with(factors):
    """The truth, if values are as before, and what is learned from the decision logs."""
    _, _, estimate, analysis = analysed_retailer()
    sent = at_old_bids().scaled(factors)
    sent = replace(sent, revenues=revenues(analysis.plan, sent))
    today = revenues(todays_plan(estimate.market), at_old_bids())
    launched = learn_after_launch(estimate.market, sent, estimate._basis.auctions, 0)
    return sent.revenues.sum() / today.sum() - 1, launched, today.mean()


@pytest.mark.parametrize("movers", [0, 20, 40])
def test_the_reported_uplift_is_the_truth_whoever_has_moved(movers):
    truth, launched, today = launched_with(np.where(np.arange(40) < movers, MARKUP, 1))
    uplifts = {row.baseline: row.uplift for row in launched.uplifts}
    assert uplifts["bids before their moves"] == pytest.approx(truth, abs=0.02)
    assert uplifts["logs before launch"] == pytest.approx(truth, abs=0.02)
    assert (launched.moves.moved > 0).tolist() == (np.arange(40) < movers).tolist()
    assert launched.moves.is_settled == (movers < 40)
    # Either end alone is wrong where its assumption is.
    assert (abs(uplifts["bids as sent"] - truth) > 0.05) == (movers > 0)
    assert movers > 0 or uplifts["bids as values"] > truth + 0.05
    assert (launched.market.equilibrium == "truthful") == (launched.moves.moved_share < 0.5)
    logged, played = launched.auctions, Gsp.logged(launched.market)
    modelled = takings_of(logged, {"today": played}, "as logged")["today"]
    assert modelled.revenues.mean() == pytest.approx(today, rel=0.02)


def test_neither_drift_nor_a_fall_nor_a_boom_counts_as_a_move():
    rng = np.random.default_rng(0)
    drift = np.log(rng.lognormal(0, 0.2, 40))
    drift -= np.average(drift, weights=np.bincount(at_old_bids().advertisers))
    for factors in np.exp(drift), np.full(40, 0.7):
        assert launched_with(factors)[1].moves.moved_share < 0.02
    moves = launched_with(np.full(40, 3.0))[1].moves
    assert moves.moved == pytest.approx(moves.markups) and not moves.is_settled


def weekly(days, weekend, seed=0, daily=1_000):
    """From a Monday on."""
    requests = draw_requests(launch_market(), days * daily, seed)
    times = JUNE_FIRST + np.arange(len(requests)) * DAY / daily
    requests = replace(requests, times=times, traffic_times=times)
    return with_factors(requests, np.where(requests.weekdays >= 5, weekend, 1))


@pytest.mark.parametrize(("days", "allowed"), [(7, 0.09), (14, 0.03), (21, 0.03)])
def test_a_sunday_refit_is_priced_for_monday(days, allowed):
    """In the first week the weekend could be a shift, so the week's mean stands."""
    launched = learn_after_launch(launch_market(), weekly(days, 1.25), None, 0)
    assert launched.first == 0 and launched.learned.level == pytest.approx(1, abs=allowed)


def test_a_shift_is_still_seen_through_the_cycle():
    requests = weekly(18, 1.25)
    fallen = with_factors(requests, np.where(np.arange(len(requests)) < 15_000, 1, 0.8))
    launched = learn_after_launch(launch_market(), fallen, None, 0)
    assert 15_000 <= launched.first <= 15_400
    assert launched.learned.level == pytest.approx(0.8, rel=0.04)


def test_a_refit_must_win_on_held_out_requests_and_on_the_coming_day():
    logged = learn_after_launch(launch_market(), requests := weekly(14, 1.4), None, 0).auctions
    held_out = logged.take(logged.held_out)
    assert len(held_out) == len(requests) / 4 and (held_out.log.day[held_out.coming] % 7 == 4).all()

    def is_promoted(new, old):
        both = (each.revenues for each in as_logged(held_out, [new, old]))
        return refit_check(*both, held_out.coming, 1, 0.0).passed

    weekend = learn_after_launch(launch_market(), requests.between(12_000, 14_000), None, 0).market
    for_weekend, monday = fit(weekend), draw_requests(launch_market(), 5_000, 9)
    simulated = {"new": for_weekend.for_market(weekend), "old": launch_plan().for_market(weekend)}
    assert simulate(weekend, simulated, 20_000).uplift("new", "old")[0] > 0.05  # the model's view
    assert revenues(for_weekend, monday).sum() < 0.9 * revenues(launch_plan(), monday).sum()
    assert not is_promoted(for_weekend, launch_plan()) and is_promoted(launch_plan(), for_weekend)


def test_a_change_in_the_mix_of_contexts_is_no_move():
    """Every other auction before launch is in a context of level 4, and most are afterwards."""
    before, sent = analysed_retailer()[2]._basis.auctions, at_old_bids()
    levels, then = np.array([1.0, 4.0]), np.arange(len(before)) % 2
    units = before.log.per_bid(levels[then])
    before = replace(
        before,
        market=replace(before.market, contexts=contexts_of(levels)),
        log=replace(before.log, bid=before.log.bid * units, context=then),
        values=before.values * units,
    )
    now = np.minimum(np.arange(len(sent)) % 10, 1)
    sent = with_factors(sent.scaled(np.where(np.arange(40) < 20, MARKUP, 1)), levels[now])
    moves = measure_moves(before, replace(sent, context_names=("c0", "c1"), contexts=now))
    assert moves.rises == pytest.approx(np.log(MARKUP) * (np.arange(40) < 20), abs=1e-5)
