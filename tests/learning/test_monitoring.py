from dataclasses import replace
from datetime import date

import numpy as np
import pytest

from ibpa_assets.learning import draw_requests
from ibpa_assets.learning.monitoring import (
    DayOfPlan,
    day_to_judge,
    falls_short,
    held_out_revenue,
    sudden_fall,
)
from tests.learning.logs import launch_market, launch_plan, with_factors

LAUNCH = launch_market()
REQUESTS = draw_requests(LAUNCH, 8_000)


def day(number, revenue, plan="a", requests=1000, error=0.01, forecast=1.0):
    return DayOfPlan(date(2026, 6, number), plan, requests, revenue, error, forecast)


@pytest.mark.parametrize(
    ("row", "short"),
    [
        (day(1, 0.85), True),
        (day(1, 0.95), False),
        (day(1, 1.5), False),
        (day(1, 0.85, error=0.1), False),
        (day(1, 0.0, requests=3, error=0.0), None),
        (day(1, 0.0, forecast=None), None),
    ],
)
def test_a_day_falls_short_beyond_both_the_tolerance_and_the_noise(row, short):
    assert row.falls_short(0.1) is short


def test_a_fall_is_judged_on_its_first_day_and_until_the_plan_is_replaced():
    good, fall, just_begun = day(1, 1.0), day(2, 0.5, requests=100), day(3, 0.5, requests=5)
    assert day_to_judge([good, fall], 0.1) == fall
    assert day_to_judge([good, fall, just_begun], 0.1) == fall
    assert day_to_judge([good, fall, day(2, 1.0, plan="b")], 0.1).plan == "b"


def test_a_weekday_that_is_always_low_is_no_shortfall_unless_its_week_is():
    weeks = [day(n, 0.8 if n % 7 == 0 else 1.0) for n in range(1, 15)]
    assert falls_short(weeks[6], weeks, 0.1) and not falls_short(weeks[13], weeks, 0.1)
    always = [day(n, 0.8) for n in range(1, 15)]
    assert falls_short(always[13], always, 0.1) and sudden_fall(weeks) is None


def test_a_sudden_fall_is_seen_even_above_the_forecast():
    before = [day(n, 1.5)._replace(filled_slots=2.0) for n in (1, 2, 3)]
    fall, emptier = (day(4, r)._replace(filled_slots=f) for r, f in ((1.05, 2.0), (1.5, 1.4)))
    assert not fall.falls_short(0.1) and sudden_fall(before) is None
    assert "revenue per request fell from 1.5 on the days before" in sudden_fall([*before, fall])
    assert "filled slots per request fell" in sudden_fall([*before, emptier])
    assert sudden_fall([*before, fall._replace(revenue_se=0.3)]) is None


def test_the_backtest_passes_a_steady_market_and_fails_a_wrong_one():
    steady = held_out_revenue(launch_plan(), LAUNCH, REQUESTS, 0)
    assert steady.agrees(0.1) and abs(steady.gap) < 0.06 and steady.held_out_requests == 2_000
    fallen = with_factors(REQUESTS, np.where(np.arange(8_000) < 6_000, 1, 0.7))
    assert not held_out_revenue(launch_plan(), LAUNCH, fallen, 0).agrees(0.1)


def test_one_advertiser_cannot_fail_the_backtest_but_is_noticed():
    its_bids = REQUESTS.advertisers == np.argmax(LAUNCH.shares)
    shaded = replace(REQUESTS, values=REQUESTS.values * np.where(its_bids, 0.4, 1)[:, None])
    result = held_out_revenue(launch_plan(), LAUNCH, shaded, 0)
    assert result.agrees(0.1) and result.rests_on_unusual_bidders(0.05)
