import numpy as np
import pandas as pd

from tests.defs.helpers import published


def test_each_interval_is_as_wide_as_its_replicates_and_its_simulation_call_for(demo_home):
    """Student's interval on the log of the ratio is at least 1.645 standard errors each way."""
    rows = published(demo_home, "FROM uplift_intervals WHERE baseline = 'GSP-logged'")
    replicates = pd.DataFrame(published(demo_home, "FROM bootstrap_revenues"))
    revenues = replicates.pivot(index="replicate", columns="mechanism", values="revenue")
    assert len(rows) == 9
    for row in rows:
        spread = np.log(revenues[row["mechanism"]] / revenues["GSP-logged"]).std()
        error = np.hypot(spread / 2, row["simulation_se"] / (1 + row["uplift"]))
        assert spread > 0 and np.log((1 + row["upper"]) / (1 + row["lower"])) / 2 > 1.645 * error


def test_correlation_costs_the_advised_plan_revenue_that_a_refitted_one_keeps(demo_home):
    """Entry fees set for independent values drive bidders away when values move together."""
    query = """SELECT mechanism, setting, held_fixed, revenue FROM sensitivity
        WHERE assumption = 'correlation' AND baseline = 'GSP-logged'"""
    rows = pd.DataFrame(published(demo_home, query))
    assert set(rows.mechanism[rows.held_fixed]) == {"IBPA-robust", "OPT-SB-ND"}
    revenue = rows.pivot(index="mechanism", columns="setting", values="revenue")
    assert (revenue["0"] > revenue["0.5"]).all() and (revenue["0.5"] > revenue["0.9"]).all()
    assert revenue.loc["IBPA-robust", "0.9"] < revenue.loc["IBPA-matched", "0.9"]


def test_the_demo_passes_its_back_test(demo_home):
    rows = published(demo_home, "SELECT passed FROM check_results WHERE asset = 'backtest'")
    assert rows == [{"passed": True}] * 2
