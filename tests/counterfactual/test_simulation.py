import pickle

import numpy as np
import pytest

from ibpa_assets.auction import Gsp
from ibpa_assets.counterfactual import simulate
from tests.markets import U, random_market, roster


def both(market):
    return {"GSP-FD": Gsp.logged(market, "lowest"), "highest": Gsp.logged(market, "highest")}


def test_a_second_price_auction_has_its_textbook_figures():
    market = roster(U(), bidders=2)
    row = simulate(market, both(market), 400_000).metrics()[0]
    for key, mean in {
        "revenue": 1 / 3,
        "advertiser_welfare": 1 / 3,
        "total_welfare": 2 / 3,
    }.items():
        assert row[f"{key}_se"] == pytest.approx(np.sqrt(1 / 18 / 400_000), rel=0.01)
        assert row[key] == pytest.approx(mean, abs=4 * row[f"{key}_se"])
    assert (row["allocation_rate"], row["withheld_share"], row["revenue_vs_gsp_fd"]) == (1, 0, 0)


def test_the_error_of_an_uplift_is_its_spread_over_seeds():
    market = roster(U(), U(0, 3), bidders=4, slot_effects=(1.0, 0.8))
    results = [simulate(market, both(market), 500, seed) for seed in range(200)]
    uplifts, errors = np.transpose([result.uplift("highest", "GSP-FD") for result in results])
    assert errors.mean() == pytest.approx(uplifts.std(), rel=0.15)
    unpaired = np.hypot(*(row["revenue_se"] / row["revenue"] for row in results[0].metrics()))
    assert unpaired > 3 * uplifts.std()


def test_segments_and_advertisers_add_up_to_the_totals():
    market = random_market(1)
    result = simulate(market, both(market), 5000)
    total = result.metrics()[1]
    for rows in (result.by_segment(), result.by_advertiser()):
        for part, whole in {
            "spend": "revenue",
            "utility": "advertiser_welfare",
            "clicks": "clicks",
        }.items():
            own = sum(row[part] for row in rows if row["mechanism"] == "highest")
            assert own == pytest.approx(total[whole])


def test_chunks_give_the_same_result_wherever_and_in_whatever_order_they_run():
    def backwards(tasks, label):
        assert len(tasks) > 1
        return [pickle.loads(pickle.dumps(task))() for task in tasks[::-1]][::-1]

    market = roster(U(), bidders=3)
    serial = simulate(market, both(market), 250_000, 5).metrics()
    assert simulate(market, both(market), 250_000, 5, backwards).metrics() == serial
    assert simulate(market, both(market), 250_000, 6).metrics() != serial


def test_a_simulation_stops_once_its_uplifts_are_precise_enough():
    market = roster(U(), bidders=4, slot_effects=(1.0, 0.5))
    compared, most = both(market), 400_000
    loose, tight, unreachable = (
        simulate(market, compared, most, precision=precision) for precision in (0.01, 3e-4, 1e-6)
    )
    assert loose.auctions < tight.auctions < unreachable.auctions == most
    uplift, error = tight.uplift("highest", "GSP-FD")
    assert 3e-4 / 2 < error <= 3e-4
    # The order statistics of four uniform values have the means 0.8, 0.6, 0.4 and 0.2.
    assert uplift == pytest.approx((0.5 * 0.8 + 0.4) / (0.5 * 0.6 + 0.4) - 1, abs=4 * error)
    assert simulate(market, compared, most, precision=1e-6, watched=["GSP-FD"]).auctions < most
