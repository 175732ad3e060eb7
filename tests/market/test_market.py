from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from ibpa_assets.errors import InputError
from ibpa_assets.market import Market, Partition, Segments
from ibpa_assets.market.information import require_feasible, view
from ibpa_assets.market.sampling import even_draws
from tests.markets import U, random_market, roster


@pytest.mark.parametrize("seed", range(4))
def test_a_saved_market_is_the_same_market(seed, tmp_path):
    market = random_market(seed)
    market.save(tmp_path / "market")
    loaded = Market.load(tmp_path / "market")
    assert loaded.fingerprint == market.fingerprint != random_market(seed + 1).fingerprint
    np.testing.assert_array_equal(loaded.priors[-1].means, market.priors[-1].means)


def test_budgets_and_what_describes_the_logs_survive_saving(tmp_path):
    plain = roster(U(), U(), bidders=3)
    reading = replace(roster(U(0, 2), U(0, 3), bidders=3), equilibrium="truthful")
    market = plain.with_budgets({"a0": 50, "a1": 0}, {"a1": 2.5}, daily_auctions=1000)
    described = {
        "pricing": "first-price",
        "equilibrium": "lowest",
        "doubt": 0.25,
        "price_factor": 0.98,
    }
    replace(market, readings={"bids": reading}, **described).save(tmp_path / "market")
    loaded = Market.load(tmp_path / "market")
    assert {key: getattr(loaded, key) for key in described} == described
    assert loaded.readings["bids"].fingerprint == reading.fingerprint
    limits = [(a.budget, a.target_roas) for a in loaded.advertisers]
    assert limits == [(0.05, None), (0.0, 2.5), (None, None)]
    assert market.with_budgets().fingerprint == plain.fingerprint != market.fingerprint


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"pricing": "first price"}, "Did you mean 'first-price'"),
        ({"equilibrium": "mixed"}, "'mixed' is not a choice of equilibrium"),
        ({"pricing": "first-price", "equilibrium": "highest"}, "no 'highest' equilibrium"),
        ({"price_factor": 0}, "price_factor must be positive"),
        ({"doubt": -1}, "doubt must be finite"),
        ({"doubt": np.nan}, "doubt must be finite"),
        ({"readings": {"bids": roster(U())}}, "'bids' must be a market with the same segments"),
    ],
)
def test_a_wrong_description_of_the_logs_is_refused(change, message):
    with pytest.raises(InputError, match=message):
        replace(roster(U(), U()), **change)


@pytest.mark.parametrize(
    ("budgets", "auctions", "message"),
    [
        ({"a00": 1}, 10, "no advertiser 'a00'. Did you mean 'a0'"),
        (pd.Series([1, 2], ["a0", "a0"]), 10, "'a0' is listed twice"),
        ({"a0": -1}, 10, "finite budget of 0 or more"),
        ({"a0": np.nan}, 10, "finite budget of 0 or more"),
        ({"a0": 1}, None, "daily_auctions"),
    ],
)
def test_unusable_budgets_are_refused(budgets, auctions, message):
    with pytest.raises(InputError, match=message):
        roster(U()).with_budgets(budgets, daily_auctions=auctions)


def test_a_market_prints_a_few_lines_whatever_its_size():
    text = repr(roster(U(), U(), bidders=1207).with_budgets(target_roas={"a0": 2}))
    words = " ".join(text.split())
    assert "advertisers 1,207" in words and "return targets 1" in words and len(text) < 400


def test_disclosing_more_than_the_publisher_sees_is_refused():
    attributes = {"device": ("pc", "pc", "phone"), "age": ("young", "old", "old")}
    segments = Segments(("a", "b", "c"), np.ones(3), attributes=attributes)
    require_feasible(segments, segments.full, segments.partition(["age"]))
    with pytest.raises(InputError, match="cannot disclose 'young' against 'old'.*only 'pc'"):
        require_feasible(segments, segments.partition(["device"]), segments.partition(["age"]))


def test_a_block_of_two_uniform_segments_is_triangular():
    seen = view(roster(U(), U(), U()), Partition.from_labels("xxy"), np.arange(2), 2**15, 0)
    np.testing.assert_allclose(seen.segments.probabilities, [2 / 3, 1 / 3])
    at = np.array([0.1, 0.3, 0.5])
    np.testing.assert_allclose(seen.priors[0].marginals[0].cdf(at), 2 * at**2, atol=1e-3)


def test_priors_that_differ_only_in_correlation_stay_apart_in_a_view():
    market = roster(U(), U(), U(), bidders=2)
    first, second = market.advertisers
    opposed = replace(second, prior=replace(second.prior, correlation=-0.5))
    market = replace(market, advertisers=(first, opposed))
    seen = view(market, market.segments.full, np.arange(2), 2**10, 0)
    measured = [np.corrcoef(even_draws(prior, 2**12, 0)[0].T)[0, 1] for prior in seen.priors]
    assert measured == pytest.approx([0, 6 / np.pi * np.arcsin(-0.5 / 2)], abs=0.01)
