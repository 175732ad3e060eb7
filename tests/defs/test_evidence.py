import pytest

from tests.defs.helpers import published


def test_every_uplift_lies_inside_its_interval(demo_home):
    query = """SELECT uplifts.uplift, lower, upper, uplift_se, simulation_se
        FROM uplifts LEFT JOIN uplift_intervals USING (mechanism, baseline)"""
    rows = published(demo_home, query)
    assert len(rows) >= 8 * 7
    assert all(row["lower"] < row["uplift"] < row["upper"] for row in rows)
    assert all(row["simulation_se"] == row["uplift_se"] for row in rows)


def test_each_assumptions_base_is_the_main_result(demo_home):
    query = """SELECT assumption, sensitivity.uplift, uplifts.uplift AS main
        FROM sensitivity JOIN uplifts USING (mechanism, baseline)
        WHERE is_base AND mechanism = 'IBPA-matched' AND baseline = 'GSP-logged'"""
    rows = published(demo_home, query)
    assumptions = ["correlation", "equilibrium", "top_bids", "top_values", "valuation_rule"]
    assert sorted(row["assumption"] for row in rows) == assumptions
    assert [row["uplift"] for row in rows] == pytest.approx([row["main"] for row in rows])


def test_the_demo_passes_its_back_test(demo_home):
    rows = published(demo_home, "SELECT passed FROM check_results WHERE asset = 'backtest'")
    assert rows == [{"passed": True}] * 2
