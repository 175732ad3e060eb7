import os
import subprocess
import sys
import tempfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from matplotlib import pyplot

import ibpa_assets as ibpa
from ibpa_assets.market import Market
from ibpa_assets.synthetic import Traffic, random_market, write_logs
from tests.defs.helpers import QUICK, published

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

COARSE = {"levels": 6, "draws": 256, "auctions": 5000, "bootstrap_replicates": 3}


@pytest.fixture(scope="module")
def logs(tmp_path_factory):
    market = random_market(0, segments=2, advertisers=30, kinds=1, slots=2)
    return write_logs(tmp_path_factory.mktemp("logs"), market, Traffic(1500, distinct=True), 0)


@pytest.fixture
def frames(logs):
    return pd.read_parquet(logs.bids), pd.read_parquet(logs.clicks)


@pytest.fixture(scope="module")
def estimate(logs):
    return ibpa.estimate(**logs.settings, **COARSE)


def test_the_demos_frames_give_the_demos_market_warnings_back_test_and_comparison(demo_home):
    bids, clicks = (
        pd.read_parquet(demo_home / "demo" / f"{k}.parquet") for k in ("bids", "clicks")
    )
    estimate = ibpa.estimate(bids, clicks, **QUICK)
    assert estimate.market.fingerprint == Market.load(demo_home / "market.npz").fingerprint
    notes = {row["message"] for row in published(demo_home, "FROM run_notes")}
    assert estimate.notes and set(estimate.notes) <= notes
    assert estimate.backtest().rows == published(demo_home, "FROM backtest")
    metrics = published(demo_home, "SELECT * EXCLUDE (mlflow_run_id) FROM counterfactual_metrics")
    pd.testing.assert_frame_equal(
        pd.DataFrame(estimate.compare().metrics()), pd.DataFrame(metrics), rtol=1e-9
    )


def test_frames_tables_and_paths_give_one_market(logs, frames, estimate):
    bids, clicks = frames
    halves = [bids[bids.auction_id <= 700], bids[bids.auction_id > 700]]
    for given in (bids.set_index("auction_id"), pa.table(bids), halves):
        again = ibpa.estimate(**logs.settings | {"bids": given, "clicks": clicks})
        assert again.market.fingerprint == estimate.market.fingerprint


def test_it_reads_no_settings_file_leaves_no_file_and_loads_no_platform(logs, estimate, tmp_path):
    (tmp_path / "ibpa.toml").write_text('priors = "pooled"\n')
    script = f"""
import sys
import ibpa_assets as ibpa
assert "numpy" not in sys.modules
print(ibpa.estimate(**{logs.settings!r}).market.fingerprint)
assert not {{"dagster", "mlflow"}} & set(sys.modules)
"""
    environment = os.environ | {"TMPDIR": str(tmp_path), "IBPA_HOME": str(tmp_path / "home")}
    output = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, env=environment)
    assert output.decode().strip() == estimate.market.fingerprint
    assert os.listdir(tmp_path) == ["ibpa.toml"]


def test_a_bad_cell_is_named_by_its_row(logs, frames, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    bids = frames[0].astype({"bid": object})
    bids.loc[41, "bid"] = "a lot"
    with pytest.raises(ibpa.InputError, match=r"the bids DataFrame, row 42\b") as refused:
        ibpa.estimate(**logs.settings | {"bids": bids}, max_rejected_share=0)
    assert "parquet" not in str(refused.value) and not os.listdir(tmp_path)
    with pytest.warns(UserWarning, match="the bids DataFrame"):
        estimate = ibpa.estimate(**logs.settings | {"bids": bids})
    assert "parquet" not in " ".join(estimate.warnings)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"bids": np.ones(3)}, "the bids ndarray: this is not a table"),
        ({"bids": pd.DataFrame([[1, 2]], columns=["bid", "bid"])}, "two columns are named 'bid'"),
        ({"bids": pd.DataFrame()}, "there are no columns"),
        ({"valuation_rul": "lowest"}, "Did you mean 'valuation_rule'"),
        ({"inbox": "inbox"}, "inbox needs a home"),
        ({"segment_by": ()}, "no columns were named"),
    ],
)
def test_bad_arguments_are_refused(logs, change, message):
    with pytest.raises(ibpa.InputError, match=message):
        ibpa.estimate(**logs.settings | change)


@pytest.mark.parametrize(("rule", "played"), [("lowest", "lowest"), ("intervals", "highest")])
def test_the_market_says_how_its_bidders_play(logs, rule, played):
    assert ibpa.estimate(**logs.settings | {"valuation_rule": rule}).market.equilibrium == played


def test_the_summary_has_the_true_mean_values(logs, estimate):
    truth = logs.market
    means = truth.shares @ np.array([a.scale * a.prior.means for a in truth.advertisers])
    frame = estimate.to_frame().set_index("segment").loc[list(truth.segments.names)]
    np.testing.assert_allclose(frame.mean_value * frame.targeting_rate, means, rtol=0.08)
    assert frame.auctions.sum() == 1500


def test_the_evidence_surrounds_the_comparison_and_shows_itself(estimate):
    uplift, _ = estimate.compare().uplift("IBPA-robust", "GSP-logged")
    intervals, sensitivity = estimate.intervals(), estimate.sensitivity()
    headline = "mechanism == 'IBPA-robust' and baseline == 'GSP-logged'"
    (row,) = intervals.to_frame().query(headline).itertuples()
    assert row.lower < row.uplift == uplift < row.upper
    correlated = sensitivity.to_frame().query(f"setting == '0.9' and {headline}")
    assert len(correlated) == 1 and correlated.held_fixed.item()
    for result in (estimate, estimate.backtest(), intervals, sensitivity):
        assert repr(result).startswith(result.heading()) and "<table" in result._repr_html_()
        assert np.isfinite(result.plot().lines[0].get_xdata()).all()
    pyplot.close("all")
