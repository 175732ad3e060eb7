import json
from pathlib import Path

import pytest

from ibpa_assets.market import Advertiser, Distribution, Market, Prior, Segments
from ibpa_assets.pricing import CurveSettings, RevenueCurve, curve_tasks
from ibpa_assets.tracking.curves import log_curve_fit
from ibpa_assets.tracking.store import Tracking
from ibpa_assets.warehouse import Home


def test_fits_by_two_solvers_share_their_data_and_steps(tmp_path):
    # One segment would need no solver. Two that move as one have the same curve.
    prior = Prior((Distribution.uniform(),) * 2, correlation=1.0, name=r"$\bad{ <script>")
    market = Market(Segments.of({"=1+1": 1, "b": 1}), [1.0], (Advertiser("acme", prior),))
    tracking, runs = Tracking(Home(tmp_path)), []
    for solver in ("gradient", "genetic"):
        settings = CurveSettings(solver=solver, levels=10, draws=1024, generations=10)
        task = curve_tasks(market, settings)[0]
        runs.append(tracking.client.get_run(log_curve_fit(tracking, task, task.fit())))
    assert len({run.data.params["data_fingerprint"] for run in runs}) == 1
    assert [run.data.params["solver"] for run in runs] == ["gradient", "genetic"]
    for run in runs:
        history = tracking.client.get_metric_history(run.info.run_id, "revenue_by_q_permille")
        logged = {point.step: point.value for point in history}
        # One uniform value: q(1 - q) up to the monopoly price, and flat after it.
        assert [logged[0], logged[200], logged[1000]] == pytest.approx([0, 0.16, 0.25], abs=0.006)
        assert "convergence/iterations" in run.data.metrics
        files = Path(tracking.client.download_artifacts(run.info.run_id, ""))
        assert (files / "curve.png").read_bytes().startswith(b"\x89PNG")
        assert "=1+1" in json.dumps(json.loads((files / "menus.json").read_text()))
        assert RevenueCurve.load(files / "curve.npz").revenue[-1] == logged[1000]
