"""The pilot's statistics, in marketplaces whose uplift is known."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ibpa_assets.errors import InputError
from ibpa_assets.pilot.design import require_useful
from ibpa_assets.pilot.inference import Regression, look_days
from ibpa_assets.pilot.measuring import measure
from ibpa_assets.pilot.past import capped_advertisers
from ibpa_assets.pilot.split import Split
from tests.pilot.worlds import DAY, START, World, summary, try_pilots

WORLD = World(0)


@pytest.fixture(scope="module")
def pilot():
    return WORLD.pilot(0.2)


def looks(pilot, traffic, now=np.inf):
    return measure(pilot, traffic, now, redraws=1000).looks


def test_pilots_keep_their_promises_and_an_interval_on_requests_does_not():
    """`benchmarks.pilots` has 500 of each kind. These bounds allow for the chance in 60."""
    worlds = [World(seed, contexts=60, a_day=1000) for seed in range(4)]
    found = summary([row for world in worlds for row in try_pilots(world, "context", 15, 500)])
    assert found["no effect: expands"] <= 0.1 < found["no effect: requests as independent"]
    assert found["always covered"] >= 0.85 and found["stopped within the loss"] >= 0.85
    assert found["power"] == pytest.approx(found["promised"], abs=0.2)
    assert found["no effect: split fails"] == 0


def test_the_uplift_is_the_ratio_of_the_arms_and_its_error_is_welchs():
    rng = np.random.default_rng(0)
    amounts, treated = rng.lognormal(size=40), np.arange(40) < 9
    ours, theirs = amounts[treated], amounts[~treated]
    found = Regression(np.ones(40), np.ones((40, 1))).contrast(amounts[None], treated[None])
    assert found.errors[0] ** 2 == pytest.approx(ours.var(ddof=1) / 9 + theirs.var(ddof=1) / 31)
    sizes = rng.lognormal(size=40)
    found = Regression(sizes, np.ones((40, 1))).contrast(amounts[None], treated[None])
    ratio = ours.sum() / sizes[treated].sum() / (theirs.sum() / sizes[~treated].sum())
    assert found.uplifts()[0] == pytest.approx(ratio - 1)


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.floats(0.02, 0.98), st.sampled_from(["time", "request"]))
def test_every_unit_has_the_designed_chance(share, by):
    split = Split(by=by, share=share, treated="0" * 200)
    drawn = split.redraw(np.arange(3, 100), 2000, np.random.default_rng(0))
    assert np.abs(drawn.mean(axis=0) - share).max() < 0.05


def test_the_plan_gets_the_share_of_revenue_that_was_risked(pilot):
    shares, prices, _ = WORLD.keywords
    treated = pilot.split.arms(np.array([pilot.split.contexts.get(n, -1) for n in WORLD.names]))
    assert (shares * prices)[treated].sum() / (shares @ prices) == pytest.approx(0.2, abs=0.03)


def test_few_contexts_give_blocks_of_time_and_a_hopeless_design_is_refused():
    few = World(0, contexts=8)
    assert few.pilot(0.1).split.by == "time"
    with pytest.raises(InputError, match="too few contexts"):
        few.pilot(0.1, by="context")
    hopeless = WORLD.pilot(0.005)
    with pytest.raises(InputError, match=r"could show nothing.*could detect only"):
        require_useful(hopeless.promise, hopeless.split)


def test_a_day_counts_once_it_is_over_and_reading_later_changes_no_earlier_look(pilot):
    traffic = WORLD.traffic(pilot, 0.3, np.random.default_rng(1), days=30)[0]
    whole = looks(pilot, traffic)
    assert [look.days for look in whole] == look_days(14, 30)
    assert [look.verdict for look in whole[5:7]] == ["continue", "expand"]
    assert looks(pilot, traffic, START + 29.5 * DAY) == whole[:-1]


@pytest.mark.parametrize("by", ["context", "time", "request"])
def test_requests_that_one_arm_loses_fail_the_split(by):
    pilot, rng = WORLD.pilot(0.2, by=by), np.random.default_rng(2)
    traffic = WORLD.traffic(pilot, 0.2, rng)[0]
    kept = ~pilot.split.arms(traffic.units) | (rng.random(len(traffic.times)) > 0.2)
    lossy = traffic._make([traffic.names, *(column[kept] for column in traffic[1:-1]), False])
    assert looks(pilot, traffic)[-1].split_as_designed
    last = looks(pilot, lossy)[-1]
    assert last.verdict == "stop" and "did not split as designed" in last.reason


def test_requests_without_the_designs_contexts_fail_it_too(pilot):
    traffic = WORLD.traffic(pilot, 0.0, np.random.default_rng(3))[0]
    (last, *_) = looks(pilot, traffic._replace(units=np.full(len(traffic.times), -1)))
    assert (last.verdict, last.uplift) == ("stop", None) and "lack a context" in last.reason


def paced(traffic, owners, budgets):
    """Each capped advertiser scales its prices so as to spend its budget every day."""
    spend, day = traffic.spend.copy(), (traffic.times // DAY).astype(int)
    for owner, budget in budgets.items():
        for own in ((owners == owner) & (day == each) for each in np.unique(day)):
            spend[own] *= budget / spend[own].sum()
    names = traffic.names | {"advertiser": list("abcd")}
    return traffic._replace(spend=spend, advertisers=owners, names=names)


@pytest.mark.parametrize(("capped", "launch_gains"), [("abcd", 0.0), ("ab", 0.15)])
def test_money_that_capped_advertisers_moved_is_no_gain(capped, launch_gains):
    pilot = WORLD.pilot(0.2, by="request")
    world, rng = replace(WORLD, uneven=0.0), np.random.default_rng(4)
    traffic = world.traffic(pilot, 0.3, rng)[0]
    budgets = dict.fromkeys(range(len(capped)), traffic.spend.sum() / 14 / 4 / 1.06)
    traffic = paced(traffic, rng.integers(4, size=len(traffic.times)), budgets)
    allowed = looks(replace(pilot, capped=list(capped)), traffic)
    last = allowed[-1]
    assert last.low <= launch_gains <= last.high < last.gross_uplift
    assert any(look.verdict == "expand" for look in allowed) == bool(launch_gains)
    assert looks(pilot, traffic)[-1].low > launch_gains  # as it would be without the allowance


def test_a_stated_budget_overrules_the_look_of_the_spend():
    spend = [{"advertiser": name, "looks_capped": name in "ac"} for name in "abcd"]
    stated = [
        {"advertiser": name, "daily_budget": budget, "daily_spend": 100.0}
        for name, budget in (("a", 500.0), ("b", 110.0))
    ]
    assert capped_advertisers(spend, stated) == ["b", "c"]
