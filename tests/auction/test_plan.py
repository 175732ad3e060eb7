import json
from dataclasses import replace
from functools import cache
from pathlib import Path

import msgspec
import numpy as np
import pytest

from ibpa_assets.auction import RULES, Plan, build_plan
from ibpa_assets.auction.batch import SHOW
from ibpa_assets.counterfactual import simulate
from ibpa_assets.errors import InputError
from ibpa_assets.market import Advertiser, Prior, Segments, read_market
from tests.auction.batches import drawn
from tests.markets import NOTHING, QUICK, U, roster
from tests.serving.plans import EXAMPLES

MARKET = read_market(EXAMPLES / "specialists.toml")
STORED = Path(__file__).parent / "stored"
RELEASED_RULES = ("matched", "published", "resampled", "scalar")


@cache
def plan_for(rule):
    return build_plan(MARKET, rule, settings=QUICK)


def singly(auctions):
    for i, (first, end) in enumerate(zip(auctions.offsets, auctions.offsets[1:], strict=False)):
        bids = (auctions.advertisers, auctions.values, auctions.uniforms, auctions.qualities)
        yield (
            first,
            (auctions.segments[i], *(column[first:end] for column in bids), auctions.slots[i]),
        )


@pytest.mark.parametrize("rule", RULES)
def test_a_loaded_plan_runs_single_auctions_as_the_simulator_does(rule, tmp_path):
    plan, auctions = plan_for(rule), drawn(MARKET, 200)
    plan.save(tmp_path / "plan")
    loaded, out = Plan.load(tmp_path / "plan"), plan.run(auctions)
    assert loaded.hash == plan.hash
    winners = {first + w.bidder: w for first, one in singly(auctions) for w in loaded.run_one(*one)}
    assert sorted(winners) == np.flatnonzero(auctions.uniforms[:, SHOW] < out.shown).tolist()
    segments = auctions.segments.repeat(np.diff(auctions.offsets))
    for bid, (_, slot, per_click, per_impression) in winners.items():
        rate = MARKET.slot_effects[slot - 1] * MARKET.segments.click_effects[segments[bid]]
        assert (slot, per_click) == (out.slots[bid], out.prices[bid])
        assert per_impression == pytest.approx(per_click * rate * auctions.qualities[bid])


@pytest.mark.parametrize("rule", RELEASED_RULES)
def test_a_plan_in_the_first_format_still_gives_its_outcomes(rule):
    plan, record = (
        Plan.load(STORED / f"{rule}-1.ibpa"),
        json.loads((STORED / "outcomes.json").read_text()),
    )
    for auction, expected in zip(record["auctions"], record[rule], strict=True):
        np.testing.assert_allclose(plan.run_one(*auction), expected, 1e-9)


@pytest.mark.parametrize("rule", ["matched", "published", "scalar"])
def test_the_explained_layers_add_up_to_the_price(rule):
    plan, checked = plan_for(rule), 0
    for _, one in singly(drawn(MARKET, 60)):
        for step in json.loads(json.dumps(plan.explain(*one), allow_nan=False)):
            if kept := [(x["height"], x["price_per_click"]) for x in step["layers"] if x["kept"]]:
                heights, prices = np.transpose(kept)
                effect = MARKET.slot_effects[step["slot"] - 1]
                assert step["price_per_click"] == pytest.approx(np.average(prices, weights=heights))
                assert step["chance_shown"] == pytest.approx(heights.sum() / effect)
                assert all(layer["rival_score"] <= step["score"] for layer in step["layers"])
                checked += 1
    assert checked > 60


@pytest.mark.parametrize("rule", ["matched", "published", "resampled", "scalar"])
def test_an_explanation_holds_no_numpy_numbers(rule):
    """The server's encoder refuses them, though the standard library's does not."""
    plan = plan_for(rule)
    for _, one in singly(drawn(MARKET, 30)):
        steps = plan.explain(*one)
        assert msgspec.json.decode(msgspec.json.encode(steps)) == steps != []


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"segment": 4}, "no such segment"),
        ({"advertisers": [0, 9]}, "advertisers must be the plan's"),
        ({"advertisers": [-1, 0]}, "advertisers must be the plan's"),
        ({"values": np.ones((2, 3))}, "each bid needs 4 values"),
        ({"values": np.full((2, 4), np.nan)}, "values and qualities finite"),
        ({"values": -np.ones((2, 4))}, "not negative"),
        ({"uniforms": np.ones((2, 4))}, "draws from 0 up to 1"),
        ({"qualities": [1, 0]}, "values and qualities"),
        ({"slots": 4}, "not that many slots"),
    ],
    ids=str,
)
def test_an_auction_that_the_kernel_cannot_run_is_refused(change, cause):
    sound = {
        "segment": 0,
        "advertisers": [0, 5],
        "values": np.ones((2, 4)),
        "uniforms": np.zeros((2, 4)),
    }
    assert plan_for("matched").run_one(**sound)
    with pytest.raises(InputError, match=cause):
        plan_for("matched").run_one(**sound | change)


def test_in_another_market_names_are_matched_and_strangers_get_nothing():
    market = roster(U(), U(0, 2), bidders=2)
    plan = build_plan(market, "scalar", settings=QUICK)
    prior = Prior((U(0, 2), U(), U()))
    other = replace(
        market,
        segments=Segments(("B", "new", "A"), np.ones(3)),
        advertisers=[Advertiser(name, prior) for name in ("stranger", "a1", "a0")],
    )
    result = simulate(other, {"old": plan.for_market(other)}, 200_000)
    (before,) = simulate(market, {"old": plan}, 200_000).metrics()
    assert (
        [row["spend"] for row in result.by_segment()][1] == result.by_advertiser()[0]["spend"] == 0
    )
    assert result.metrics()[0]["revenue"] == pytest.approx(before["revenue"] * 2 / 3, rel=0.015)


@pytest.mark.parametrize("rule", RULES)
def test_an_advertiser_without_values_and_a_slot_without_clicks_change_nothing(rule):
    plain = roster(U(), U(), slot_effects=(1.0,))
    idle = Advertiser("idle", Prior((NOTHING, NOTHING), name="idle"))
    padded = replace(plain, advertisers=(idle, *plain.advertisers), slot_effects=np.array([1.0, 0]))
    rows = [
        simulate(m, {"": build_plan(m, rule, settings=QUICK)}, 100_000).metrics()[0]
        for m in (plain, padded)
    ]
    for key in ("revenue", "allocation_rate"):
        assert rows[0][key] == pytest.approx(rows[1][key], abs=5 * rows[0][f"{key}_se"])
