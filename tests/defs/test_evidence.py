import pandas as pd
import pytest

from tests.defs.helpers import fresh_home, published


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


def test_workers_that_start_on_the_evidence_early_give_what_one_worker_does(
    demo_home, ibpa_process, tmp_path
):
    home = fresh_home(demo_home, tmp_path / "home")
    skip = "audit,backtest,correlation,disclosure,frontier,information,stress"
    done = ibpa_process("demo", "--size=tiny", "--workers=2", f"--skip={skip}", "--home", home)
    assert done.status == 0, done.stderr
    for table in ("sensitivity", "bootstrap_revenues"):
        query = f"FROM {table} ORDER BY ALL"
        early, in_turn = published(home, query), published(demo_home, query)
        assert len(early) > 10
        pd.testing.assert_frame_equal(pd.DataFrame(early), pd.DataFrame(in_turn), rtol=1e-9, atol=0)
