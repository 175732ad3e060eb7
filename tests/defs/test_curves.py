"""Which curves are fitted again, on a roster of two whose values are uniform."""

from types import SimpleNamespace

import numpy as np
import pytest

from ibpa_assets.counterfactual.checks import is_concave
from ibpa_assets.defs.curves import RECIPE
from ibpa_assets.defs.recipe import recipe
from ibpa_assets.market import Advertiser, Distribution, Market, Prior, Segments
from ibpa_assets.pricing import CurveSettings
from ibpa_assets.settings import Settings
from ibpa_assets.tracking.store import Tracking
from ibpa_assets.warehouse import Home, fetch_rows, open_warehouse
from ibpa_assets.warehouse.results.logs import LOG_SUMMARY
from ibpa_assets.warehouse.results.market import write_market
from tests.defs.helpers import fresh_home, materialize


@pytest.fixture
def home(demo_home, tmp_path):
    return Home(fresh_home(demo_home, tmp_path / "home"))


def query(home, sql):
    with open_warehouse(home) as con:
        return dict(row.values() for row in fetch_rows(con, sql))


def fit(home, top, **settings):
    """The status of each prior's curves, when the second's values run up to `top`."""

    def logs(making):
        making.store.write(LOG_SUMMARY, [{"fingerprint": "none", "synthetic": True}])

    def simulated_market(making):
        first = Prior((Distribution.uniform(),), name="steady")
        second = Prior((Distribution.uniform(0, top),), name="moving")
        roster = Advertiser("a", first, scale=8), Advertiser("b", second)
        write_market.write(making.store, Market(Segments.of({"all": 1}), [1.0], roster))

    assets = [recipe("test", logs), recipe("test", simulated_market), RECIPE]
    materialize(assets, Settings(home=home.root, levels=10, **settings))
    return query(home, "SELECT prior, string_agg(DISTINCT status) FROM curve_fits GROUP BY prior")


def test_only_changed_curves_are_refitted_and_a_warm_fit_never_stands_in_for_a_cold_one(home):
    assert fit(home, 2, warm_start=True) == {"steady": "fitted", "moving": "fitted"}
    assert fit(home, 4, warm_start=True) == {"steady": "reused", "moving": "warm start"}
    # A monopolist facing U[0, top] earns top / 4.
    peaks = query(home, "SELECT advertiser, max(revenue) FROM revenue_curves GROUP BY ALL")
    assert peaks == pytest.approx({"a": 2, "b": 1}, rel=0.01)
    assert fit(home, 4) == {"steady": "reused", "moving": "fitted"}


def test_a_damaged_fit_is_made_again_and_a_deleted_run_is_logged_again(home):
    fit(home, 2)
    tracking, runs = Tracking(home), "SELECT curve, mlflow_run_id FROM curve_fits"
    tracking.client.delete_run(query(home, runs)["average/steady"])
    assert set(fit(home, 2).values()) == {"reused"}
    assert all(map(tracking.has_run, query(home, runs).values()))
    for file in (home.root / "work" / "curves").iterdir():
        file.write_bytes(file.read_bytes()[:100])
    assert set(fit(home, 2).values()) == {"fitted"}


@pytest.mark.parametrize(
    ("revenue", "concave"),
    [([0, 2, 3], True), ([0, 1, 2], True), ([0, 1, 3], False), ([0, 2, 1], False)],
)
def test_the_concavity_check_can_fail(revenue, concave):
    points = {"q": np.array([0, 0.5, 1]), "revenue": np.array(revenue, float), "utility": 0}
    assert is_concave(SimpleNamespace(**points, settings=CurveSettings())) == concave
