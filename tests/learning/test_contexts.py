"""Learning with contexts and a common factor, from markets whose truth is known."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from ibpa_assets.auction.fee_plans import FeeTerms, fee_plans
from ibpa_assets.auction.plan_parts import for_contexts
from ibpa_assets.ingest.decisions.history import read_decisions
from ibpa_assets.learning import Requests, draw_requests, lasting_shading, learn_market
from ibpa_assets.learning.context_levels import with_context_levels
from ibpa_assets.learning.launch import launch_market_of
from ibpa_assets.learning.monitoring import held_out_revenue
from ibpa_assets.learning.requests import DAY, run_plan
from ibpa_assets.learning.traffic_mix import mix_factors
from ibpa_assets.learning.units import todays_markup
from ibpa_assets.market import Counts
from ibpa_assets.rehearsal.decision_logs import learn_after_launch
from tests.learning.logs import (
    JUNE_FIRST,
    as_json,
    in_contexts,
    launch_market,
    launch_plan,
    times,
    with_factors,
    write_log,
)

LEVELS = np.array([1.0, 4.0, 0.3, 2.0, 0.6, 1.5])


@cache
def launch():
    return in_contexts(LEVELS, errors=0.05)


@cache
def requests():
    return draw_requests(launch(), 3000)


@cache
def plan():
    return for_contexts(launch_plan(), launch())


def money(market):
    """The typical advertiser's values in each context, over those at launch at level 1."""
    return market.contexts.levels[:-1] * np.median(market.scales / launch().scales)


def log_spread(market):
    tops = np.array([[m.quantile([0.6, 0.9]) for m in p.marginals] for p in market.priors])
    tops = tops[tops[..., 0] > 0]
    return np.mean(np.log(tops[:, 1] / tops[:, 0]))


def in_context(requests, places):
    """The same auctions, moved to other contexts of the launch market."""
    moved = with_factors(requests, LEVELS[places] / LEVELS[requests.contexts])
    return replace(moved, contexts=places, traffic_contexts=places)


def test_levels_shares_and_new_contexts_are_learned():
    levels, shares = np.append(LEVELS * [1, 1, 2, 1, 1, 1], 3.0), [4, 1, 1, 1, 1, 0, 2]
    truth = times(in_contexts(levels, shares), 0.7)
    learned = learn_market(launch(), draw_requests(truth, 3000))
    contexts = learned.market.contexts
    assert contexts.names == truth.contexts.names
    assert money(learned.market) == pytest.approx(0.7 * levels, rel=0.05)
    assert contexts.shares == pytest.approx(truth.contexts.shares, abs=0.025)
    assert contexts.errors[0] < 0.05 < contexts.errors[5] < contexts.errors[-1] == 0.8
    assert (learned.market.common_factor, learned.market.distinct) == (0, True)
    assert log_spread(learned.market) == pytest.approx(log_spread(truth), rel=0.05)


def thin_context(others, name):
    """Advertiser 0 bids in each of 300 requests, and each of the `others` in 20."""
    base = requests().between(0, 300)
    rivals = np.arange(20 * others) % others + 1
    sizes = 1 + (np.arange(300) < len(rivals))
    offsets = np.append(0, np.cumsum(sizes))
    advertisers = np.zeros(offsets[-1], int)
    advertisers[offsets[: len(rivals)] + 1] = rivals
    means = np.array([2 * a.scale * a.prior.means for a in launch().advertisers], np.float32)
    rest, place = requests().where(requests().contexts > 0), len(LEVELS) * (name != "c0")
    contexts = np.append(rest.contexts, np.full(300, place))
    segments, moments = np.append(rest.segments, base.segments), np.arange(len(contexts)) * 1.0
    return Requests(
        rest.segment_names,
        rest.advertiser_names,
        moments,
        segments,
        np.append(rest.slots, base.slots),
        np.append(rest.offsets, rest.offsets[-1] + offsets[1:]),
        np.append(rest.advertisers, advertisers),
        np.append(rest.qualities, np.ones(len(advertisers))),
        np.vstack([rest.values, means[advertisers]]),
        moments,
        segments,
        context_names=(*rest.context_names, "new"),
        contexts=contexts,
        traffic_contexts=contexts,
    )


def shaded_in_last_context(requests, advertiser, factor):
    is_there = (requests.contexts == requests.contexts[-1])[requests.request_of]
    factors = np.where(is_there & (requests.advertisers == advertiser), factor, 1)
    return replace(requests, values=requests.values * factors[:, None].astype(np.float32))


@pytest.mark.parametrize("name", ["c0", "new"])
def test_the_advertiser_that_is_most_of_a_context_cannot_move_its_level(name):
    honest = thin_context(6, name)
    shaded = shaded_in_last_context(honest, 0, 0.4)
    there = (honest.contexts == honest.contexts[-1])[honest.request_of]
    assert shaded.values[there].mean() < 0.7 * honest.values[there].mean()  # as a mean would fall
    before, after = (learn_market(launch(), each).market for each in (honest, shaded))
    np.testing.assert_array_equal(after.contexts.levels, before.contexts.levels)
    np.testing.assert_array_equal(after.contexts.errors, before.contexts.errors)
    assert before.contexts.levels[before.contexts.index[name]] == pytest.approx(2, rel=0.15)
    assert after.scales[0] == pytest.approx(before.scales[0], rel=0.01)


def test_a_voter_moves_a_level_little_however_it_bids():
    honest = thin_context(6, "c0")
    levels = [
        with_context_levels(launch(), shaded_in_last_context(honest, 1, k), 0).contexts.levels[0]
        for k in (1, 0.001, 1000)
    ]
    assert levels[1:] == pytest.approx([levels[0]] * 2, rel=0.02)


def test_with_too_few_others_a_context_keeps_its_level_or_stays_unseen():
    assert with_context_levels(launch(), thin_context(4, "c0"), 0).contexts.levels[0] == 1
    contexts = learn_market(launch(), thin_context(4, "new")).market.contexts
    assert contexts.names == launch().contexts.names
    assert contexts.shares[-1] == pytest.approx(300 / 2800, abs=0.01)


@pytest.mark.parametrize(("factor", "link"), [(0.5, 0.0), (1.0, 0.6)])
def test_a_common_factor_is_measured_and_not_counted_twice(factor, link):
    truth = replace(launch(), common_factor=factor, factor_with_bidders=link)
    believed = replace(truth, common_factor=0.2)
    learned = learn_market(believed, draw_requests(truth, 4000))
    assert learned.market.common_factor == pytest.approx(factor, abs=0.05)
    assert learned.level == pytest.approx(1, abs=0.06)
    assert learned.correlation < 0.06
    assert log_spread(learned.market) == pytest.approx(log_spread(truth), rel=0.08)


def test_what_unnamed_contexts_differ_by_is_their_error_and_no_factor():
    contexts = replace(launch().contexts, errors=np.full(7, 0.2))
    unnamed = replace(requests(), contexts=None, traffic_contexts=None)
    market = learn_market(replace(launch(), contexts=contexts), unnamed).market
    assert market.common_factor == 0
    assert market.contexts.errors[-1] == pytest.approx(np.log(LEVELS).std(), abs=0.06)


def test_a_factor_that_has_gone_is_not_kept():
    assert learn_market(replace(launch(), common_factor=0.5), requests()).market.common_factor == 0


def test_a_change_in_the_mix_of_contexts_is_no_shift_and_no_cycle():
    """Traffic moves to a dear context at weekends, and in the end to one that is new."""
    days = np.arange(3000) * 15 // 3000
    dated = replace(requests(), times=JUNE_FIRST + np.arange(3000) * 15 * DAY / 3000)
    dated = replace(dated, traffic_times=dated.times)
    is_dear = ((dated.weekdays >= 5) | (days > 11)) & (np.arange(3000) % 5 > 0)
    moved = in_context(dated, np.where(is_dear, 1 + 2 * (days > 11), dated.contexts % 2 * 2))
    moved = replace(moved, context_names=("c0", "c1", "c2", "new", "c4", "c5"))
    unmoved, learned = (learn_market(launch(), each) for each in (dated, moved))
    assert len(learned.requests) == 3000
    assert learned.cycle == pytest.approx(unmoved.cycle, abs=0.05)
    assert np.ptp(learn_market(launch_market(), moved).cycle) > 0.5  # if contexts are ignored
    fallen = learn_market(launch(), with_factors(moved, np.where(days > 9, 0.6, 1)))
    assert len(fallen.requests) == pytest.approx(1000, abs=150)
    assert held_out_revenue(plan(), launch(), moved, 0).agrees(0.05)


def test_a_value_level_is_divided_out():
    own = np.random.default_rng(0).lognormal(0, 0.8, 3000)
    plain = draw_requests(launch_market(), 3000)
    brought = replace(with_factors(plain, own), value_levels=own)
    expected, market = (learn_market(launch_market(), each).market for each in (plain, brought))
    assert (market.common_factor, market.doubt) == (0, expected.doubt)
    assert market.scales == pytest.approx(expected.scales, rel=1e-4)
    spend, at_one = (run_plan(launch_plan(), r, np.random.default_rng(0)) for r in (brought, plain))
    assert spend.spend.sum() == pytest.approx(at_one.spend @ own[plain.request_of], rel=1e-3)


@pytest.mark.parametrize("shaded_contexts", [2, 6])
def test_bids_for_todays_auction_are_not_taken_for_values(shaded_contexts):
    markup, is_shaded = todays_markup(launch()), requests().contexts < shaded_contexts
    assert markup > 0.1
    sent = replace(with_factors(requests(), np.exp(-markup * is_shaded)), shaded=is_shaded)
    learned = learn_market(launch(), sent)
    assert money(learned.market) == pytest.approx(LEVELS, rel=0.04)
    assert learned.from_shaded_bids == (learned.market.doubt == 1) == is_shaded.all()
    if not is_shaded.all():
        assert learned.bidders.bids.sum() == np.sum(~is_shaded[sent.request_of])


def test_crowds_and_mixes_stay_with_their_contexts_and_are_counted_again():
    def grouped(crowds, mix):
        contexts = replace(
            launch().contexts,
            crowd_of=np.array([0, 0, 0, 1, 1, 1, -1]),
            mix_of=np.array([0, -1, -1, -1, -1, -1, -1]),
            crowds=tuple(Counts.of({size: 1.0}) for size in crowds),
            mixes=np.eye(8)[[mix]],
        )
        return replace(launch(), contexts=contexts, reserve_elasticity=1.0)

    market = learn_market(grouped((2, 6), 0), draw_requests(grouped((3, 8), 1), 2000)).market
    assert [crowd.mean for crowd in market.contexts.crowds] == pytest.approx([3, 8], abs=0.1)
    assert market.contexts.mixes[0, 1] > 0.95
    assert market.contexts.crowd_of.tolist() == [0, 0, 0, 1, 1, 1, -1]
    assert market.reserve_elasticity == 1


def test_the_forecast_follows_a_days_mix_of_contexts_but_not_its_values():
    """Context 1 yields three times what its level says. On day 2 all revenue halves."""
    places = np.concatenate([np.repeat([0, 1], n) for n in ([500, 500], [900, 100], [500, 500])])
    days, nothing = np.arange(3000) // 1000, np.zeros(3000)
    revenues = np.array([1.0, 12.0])[places] * np.where(days == 2, 0.5, 1)
    routing = replace(plan().contexts, shares=np.array([0.5, 0.5, 0, 0, 0, 0, 0]))
    factors = mix_factors(replace(plan(), contexts=routing), days, places, nothing, revenues)
    assert factors == pytest.approx([1, 2.1 / 6.5, 1], rel=0.03)


def test_a_log_keeps_contexts_levels_ads_and_which_auction_ran(tmp_path):
    bodies = as_json(requests().between(0, 300))
    bodies[0] |= {"context": " c1", "value_level": 2.5}
    bodies[1] |= {"context": "red  hats"}
    bodies[2] |= {"context": "red hats", "value_level": 2}
    bodies[3] |= {"context": None}
    bodies[4]["bids"] = [{"advertiser": plan().names[0], "ad": ad, "base": 50} for ad in "xy"]
    outcomes = write_log(tmp_path / "log", plan(), bodies)
    read_decisions(sorted((tmp_path / "log").glob("*.jsonl"))).requests.save(tmp_path / "kept")
    logged = Requests.load(tmp_path / "kept")
    names = [(*logged.context_names, None)[place] for place in logged.contexts]
    assert names == ["c1", "red hats", "red hats", None, *(b["context"] for b in bodies[4:])]
    assert logged.own_levels[:4].tolist() == [2.5, 0, 2, 0]
    assert logged.is_shaded.tolist() == ["mechanism" in outcome for outcome in outcomes]
    assert logged.is_shaded.sum() == 2 and np.sum(~logged.is_first_ad) == 1

    launched = learn_after_launch(launch(), logged, None, 0)
    log, levels = launched.auctions.log, launched.market.contexts.levels
    assert sorted(log.context) == sorted(logged.places_among(launched.market.contexts.names))
    assert len(launched.auctions.owners) == len(log.bid)
    assert launched.uplifts[0].revenue == pytest.approx(logged.revenues.mean())
    assert levels[:-1] == pytest.approx(LEVELS, rel=0.2)


def test_a_launch_market_is_rebuilt_from_a_fee_plan_with_contexts():
    truth = replace(launch(), common_factor=0.5)
    (fee_plan,) = fee_plans(truth, [FeeTerms(0.3, 0.5)])
    rebuilt = launch_market_of(fee_plan, draw_requests(times(truth, 0.6), 3000))
    assert rebuilt.contexts.names == truth.contexts.names
    np.testing.assert_array_equal(rebuilt.contexts.levels, truth.contexts.levels)
    assert rebuilt.common_factor == pytest.approx(0.5, abs=0.05)
    for ours, true in zip(rebuilt.advertisers, truth.advertisers, strict=True):
        assert ours.scale * ours.prior.means == pytest.approx(
            true.scale * true.prior.means, rel=0.1
        )


def test_lasting_shading_does_not_pay_across_contexts():
    def fit(market):
        return fee_plans(market, [FeeTerms(0.3, 0.5)])[0]

    audit = lasting_shading(launch(), requests(), fit, factors=[0.6])
    assert len(audit.trials) == 2 and audit.best.gain < 0
