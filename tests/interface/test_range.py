"""Logs of fresh bids are the same at every correlation, so the range must hold for them all."""

from dataclasses import replace

import pytest

import ibpa_assets as ibpa
from ibpa_assets.synthetic import Traffic, random_market, write_logs
from ibpa_assets.synthetic.truth import served_uplift

EFFORT = {"levels": 16, "draws": 1024, "auctions": 60_000, "audit_types": 8, "audit_draws": 1000}


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_served_plan_keeps_the_range_at_any_correlation_and_leaves_the_interval(tmp_path):
    market = replace(random_market(3, segments=12, kinds=1, slots=1), reserves=None)
    logs = write_logs(tmp_path, market, Traffic(12_000, "truthful", days=14), seed=3)
    estimate = ibpa.estimate(**logs.settings)
    analysis = ibpa.analyse(
        estimate, bootstrap_replicates=6, skip="sensitivity", workers=1, **EFFORT
    )
    advice, plan = analysis.recommendation, analysis.plan
    assert advice.mechanism == plan.mechanism == "IBPA-robust"
    served = [
        served_uplift(plan, logs.market.with_correlation(correlation), logs.traffic, 3, 150_000)
        for correlation in (0, 0.5, 1)
    ]
    assert advice.worst_uplift <= advice.low_uplift <= min(served) < advice.low_uplift + 0.05
    assert advice.high_uplift - 0.05 < max(served) <= advice.high_uplift
    intervals = analysis.intervals.to_frame().set_index(["mechanism", "baseline"])
    assert served[-1] < intervals.lower["IBPA-robust", "GSP-logged"] - 0.1
    correlation = analysis.assumptions.set_index("assumption").loc["correlation"]
    assert (correlation.low_uplift, correlation.high_uplift) == pytest.approx(
        served[::-2], abs=0.03
    )
    assert analysis.gain_sources.uplift.sum() == pytest.approx(advice.uplift)
