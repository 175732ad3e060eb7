import subprocess
import sys
from collections import Counter

import numpy as np
import pytest
from scipy import stats

from ibpa_assets.errors import InputError
from ibpa_assets.serving import Auctioneer
from ibpa_assets.serving.draws import Draws
from tests.serving.plans import EXAMPLES, REQUESTS, example_plan


def outcomes(requests, seed=0, **options):
    auctioneer = Auctioneer(example_plan(), seed=seed, **options)
    return [auctioneer.run(request) for request in requests]


def one_bid(segment="mobile|sport", **bid):
    return {"segment": segment, "bids": [{"advertiser": "game-1", **bid}]}


def test_one_segment_is_myersons_position_auction():
    bids = [{"advertiser": f"a-{n}", "base": v} for n, v in [(1, 0.7), (2, 0.95), (3, 0.3)]]
    auctioneer = Auctioneer(example_plan("one-segment"))
    first, second = auctioneer.run({"segment": "all", "bids": bids})["winners"]
    assert [(ad["advertiser"], ad["slot"]) for ad in (first, second)] == [("a-2", 1), ("a-1", 2)]
    # Half of the top slot's clicks cost the rival's 0.7, and the rest cost the reserve of 0.5.
    assert first["price_per_click"] == pytest.approx(0.6, abs=0.03)
    assert second["price_per_click"] == pytest.approx(0.5, abs=0.03)
    assert second["price_per_impression"] == pytest.approx(0.5 * second["price_per_click"])
    (only,) = auctioneer.run({"segment": "all", "slots": 1, "bids": bids})["winners"]
    assert only["price_per_click"] == pytest.approx(0.7, abs=0.03)


def test_names_reach_the_plan_as_the_right_arrays():
    plan, rng = example_plan(), np.random.default_rng(0)
    auctioneer, draws, shown = Auctioneer(plan, seed=5), Draws.seeded(5), 0
    for _ in range(200):
        names = rng.permutation([*plan.advertisers, "new", "newer"])[: rng.integers(1, 9)].tolist()
        indices = np.array([plan.advertisers.get(name, plan.newcomer) for name in names])
        values = rng.uniform(0, 3, (len(names), 4)) * (rng.random((len(names), 4)) < 0.8)
        qualities, bids = np.array(plan.qualities)[indices], []
        for row, name in enumerate(names):
            given = {plan.segments.names[t]: values[row, t] for t in rng.permutation(4)}
            bids.append({"advertiser": name, "values": {k: v for k, v in given.items() if v}})
            if rng.random() < 0.3:
                qualities[row] = bids[-1]["quality"] = rng.uniform(0.5, 2)
        segment, slots = rng.integers(4), rng.integers(1, 4)
        got = auctioneer.run(
            {"segment": plan.segments.names[segment], "bids": bids, "slots": slots}
        )
        uniforms = draws.uniforms(got["nonce"], len(names), plan.DRAWS)
        expected = plan.run_one(segment, indices, values, uniforms, qualities, slots)
        assert [tuple(ad.values()) for ad in got["winners"]] == [
            (names[winner[0]], *winner[1:]) for winner in expected
        ]
        assert got.get("newcomers", []) == [name for name in names if name.startswith("new")]
        shown += len(expected)
    assert shown > 100


def test_modifiers_multiply_across_attributes():
    modifiers = {"device": {"mobile": 1.5}, "section": {"sport": 2, "finance": 0.25}}
    values = {
        "mobile|sport": 3,
        "mobile|finance": 0.375,
        "desktop|sport": 2,
        "desktop|finance": 0.25,
    }
    modified = outcomes([one_bid(base=1, modifiers=modifiers) | {"explain": True}] * 5)
    assert modified == outcomes([one_bid(values=values) | {"explain": True}] * 5)
    assert modified[0]["winners"]


def test_standing_bids_act_as_if_sent_with_the_request():
    standing = {"game-1": {"base": 2.5, "quality": 0.7}, "bank-1": {"values": {"mobile|sport": 4}}}
    sent = [{"advertiser": name, **standing[name]} for name in sorted(standing)]
    in_full = outcomes([{"segment": "mobile|sport", "bids": sent}, one_bid(base=2.5, quality=2)])
    short = [{"segment": "mobile|sport"}, one_bid(quality=2)]
    assert outcomes(short, standing_bids=standing) == in_full
    assert all(outcome["winners"] for outcome in in_full)
    with pytest.raises(InputError, match="Did you mean 'mobile.sport'"):
        Auctioneer(example_plan(), standing_bids={"game-1": {"values": {"mobile|sprt": 1}}})


def test_identical_requests_break_ties_fairly_and_independently():
    bids = [{"advertiser": f"a-{n}", "base": 10} for n in (1, 2)]
    auctioneer = Auctioneer(example_plan("one-segment"), seed=1)
    request = {"id": "same", "segment": "all", "slots": 1, "bids": bids}
    winners = [auctioneer.run(request)["winners"][0]["advertiser"] for _ in range(4000)]
    pairs = Counter(zip(winners[::2], winners[1::2], strict=True))
    assert len(pairs) == 4 and stats.chisquare(list(pairs.values())).pvalue > 0.001


def test_draws_depend_on_the_seed_and_not_on_the_request_id():
    explained = [request | {"explain": True} for request in REQUESTS]
    renamed = [request | {"id": 7} for request in explained]
    first, again, other = outcomes(explained), outcomes(renamed), outcomes(explained, seed=1)
    assert [o | {"id": 7} for o in first] == again
    assert first[0]["explanation"] != other[0]["explanation"]
    unseeded = [outcomes(explained, seed=None)[0]["explanation"] for _ in range(2)]
    assert unseeded[0] != unseeded[1]


def test_uniforms_are_uniform_and_follow_the_documented_derivation():
    from hashlib import sha256, shake_256

    uniforms = Draws("secret").uniforms("run-1", 5000, 4)
    assert stats.kstest(uniforms.ravel(), "uniform").pvalue > 0.001
    stream = shake_256(sha256(b"ibpa draws\0secret").digest() + b"run-1").digest(16)
    assert uniforms[0, 1] == (int.from_bytes(stream[8:], "little") >> 11) / 2**53


def test_an_auction_without_bids_shows_nothing():
    (outcome,) = outcomes([{"segment": "mobile|sport", "bids": [], "explain": True}])
    assert (outcome["winners"], outcome["explanation"]) == ([], [])


@pytest.mark.parametrize(
    ("request_", "words"),
    [
        (
            one_bid(values={"mobile|sport": float("nan")}),
            "unusable value for segment 'mobile|sport'",
        ),
        (one_bid(values={"mobile|sport": float("inf")}), "unusable"),
        (one_bid(values={"mobile|sport": 10**400}), "unusable"),
        (one_bid(values={"mobile|sport": "1"}), "unusable"),
        (one_bid(values={"mobile|sport": None}), "unusable"),
        (one_bid(values={3: 1}), "unknown segment '3'"),
        (one_bid(values=[1, 2, 3, 4]), "map segment names"),
        (one_bid(base=float("nan")), "unusable base"),
        (one_bid(base=1, quality=float("nan")), "quality"),
        (one_bid(base=1e12, modifiers={"device": {"mobile": 1e12}}), "unusable value"),
        ("mobile|sport", "expected object"),
    ],
)
def test_bad_python_values_are_input_errors(request_, words):
    with pytest.raises(InputError) as refused:
        outcomes([request_])
    assert words in str(refused.value)


def test_a_plan_with_one_segment_and_no_default_curve_refuses_other_names():
    auctioneer = Auctioneer(example_plan("one-segment"))
    with pytest.raises(InputError, match="no default curve.*Did you mean 'a-"):
        auctioneer.run({"segment": "all", "bids": [{"advertiser": "a-9", "base": 1}]})
    with pytest.raises(InputError, match="unknown segment 'al'"):
        auctioneer.run({"segment": "all", "bids": [{"advertiser": "a-1", "values": {"al": 1}}]})


def test_python_callers_load_no_server_or_pipeline(tmp_path):
    example_plan().save(tmp_path / "plan.ibpa")
    script = (
        "import sys; from ibpa_assets.serving import Auctioneer;"
        f"print(len(Auctioneer('plan.ibpa').run({REQUESTS[0]})['nonce']) > 0,"
        "{'fastapi', 'dagster', 'duckdb', 'mlflow', 'pandas', 'scipy.stats'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path) == b"True set()\n"


def test_the_documented_example_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example_plan().save("plan.ibpa")
    page = (EXAMPLES.parent / "docs/how-to/serving.md").read_text()
    exec(page.split("```python")[1].split("```")[0], names := {})
    assert [ad["advertiser"] for ad in names["outcome"]["winners"]] == ["game-1"]
