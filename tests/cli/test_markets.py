import os
from dataclasses import replace

import numpy as np
import pytest

from ibpa_assets import build_plan, read_market
from ibpa_assets.auction import Plan
from ibpa_assets.counterfactual import MECHANISMS
from ibpa_assets.pricing import CurveSettings
from tests.serving.plans import EXAMPLES

TWO, UNEQUAL, SPECIALISTS = (
    EXAMPLES / f"{n}.toml" for n in ("two-segments", "unequal-segments", "specialists")
)
RIVALS = """
slot_effects = [1.0]
segments = { a = 0.5, b = 0.5 }
[[advertisers]]
name = "a"
values = 0
by_segment.a = { distribution = "uniform" }
[[advertisers]]
name = "b"
values = 0
by_segment.b = { distribution = "uniform", scale = 2 }
"""


@pytest.fixture
def rivals(tmp_path):
    (tmp_path / "rivals.toml").write_text(RIVALS)
    return tmp_path / "rivals.toml"


def test_curve_gives_each_advertiser_its_own(ibpa, rivals):
    first, second = ibpa("curve", rivals, "--levels", 10, "--json").json
    assert (first["advertiser"], first["q"][0], first["q"][-1]) == ("a", 0, 1)
    np.testing.assert_allclose([first["revenue"][-1], second["revenue"][-1]], [0.125, 0.25], 3e-3)
    assert "0.1250" in ibpa("curve", rivals, "--levels", 4).stdout


def test_compare_repeats_for_a_seed(ibpa):
    command = "compare", TWO, "--levels", 8, "--auctions", 20_000, "--json"
    rows = ibpa(*command, "--seed", 3).json
    assert tuple(row["mechanism"] for row in rows) == (*MECHANISMS, "IBPA-robust")
    assert rows == ibpa(*command, "--seed", 3).json
    assert rows[3]["revenue"] == pytest.approx(5 / 12, abs=4 * rows[3]["revenue_se"])


def test_compare_under_partial_disclosure(ibpa):
    regime = "--information", "section", "--disclosure", "section"
    rows = ibpa("compare", SPECIALISTS, *regime, "--auctions", 20_000, "--json").json
    revenue = {row["mechanism"]: row["revenue"] for row in rows}
    assert revenue["OPT-SB-PD"] == revenue["OPT-SB-FD"]
    assert revenue["IBPA-matched"] == pytest.approx(revenue["OPT-SB-PD"], rel=0.01)


def test_the_robust_plan_that_is_written_is_the_one_that_is_stressed(ibpa, tmp_path):
    quick = "--levels", 8, "--auctions", 5000
    written = ibpa("plan", TWO, "--rule", "robust", "--out", "robust.ibpa", *quick, "--json")
    assert "The plan is" in written.stderr and written.json["rule"] == "robust"
    rows = ibpa("stress", TWO, "--plan", "robust.ibpa", *quick, "--json").json
    revenue = {row["scenario"]: row["revenue"] for row in rows if row["mechanism"] == "robust.ibpa"}
    assert revenue["as estimated"] == pytest.approx(written.json["revenue"], rel=0.04)
    shown = ibpa("stress", TWO, *quick, "--plot", "stress.png").stdout
    assert "worst case" in shown and "IBPA-robust" in shown and "The plan is" in shown
    assert (tmp_path / "stress.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("equilibrium", "rule", "mechanism"),
    [("lowest", "robust", "IBPA-robust"), (None, "matched", "IBPA-matched")],
)
def test_only_an_estimated_market_gets_the_robust_plan_by_default(
    ibpa, equilibrium, rule, mechanism
):
    market = replace(read_market(TWO), equilibrium=equilibrium)
    market.save("market.npz")
    written = ibpa("plan", "market.npz", "--out", "plan.ibpa", "--levels", 4, "--json").json
    audited = ibpa("audit", "market.npz", "--levels", 4, "--types", 2, "--json").json
    for result in (written, audited):
        assert (result["rule"], result["mechanism"]) == (rule, mechanism)
    from_python = build_plan(market, settings=CurveSettings(levels=4))
    assert Plan.load("plan.ibpa").hash == from_python.hash


def test_a_market_file_gets_the_exact_plan_by_default(ibpa):
    shown = ibpa("plan", TWO, "--out", "plan.ibpa", "--levels", 4, "--auctions", 1000).stdout
    assert "matched rule" in shown and "IBPA-matched" in shown


def test_audit_tells_the_rules_apart(ibpa):
    command = "audit", UNEQUAL, "--levels", 10, "--types", 32
    assert "Lying pays" in ibpa(*command, "--rule", "published").stdout
    assert ibpa(*command, "--json").json["truthful"] is True


def test_plan_says_when_scalar_bids_win_and_can_write_that_plan(ibpa, rivals):
    command = "plan", rivals, "--out", "plan.ibpa", "--levels", 20, "--auctions", 100_000, "--json"
    matched = ibpa(*command)
    assert matched.json["scalar_wins"] and "--rule scalar" in matched.stderr
    scalar = ibpa(*command, "--rule", "scalar").json
    assert scalar["revenue"] == pytest.approx(0.375, rel=0.02) and not scalar["scalar_wins"]
    assert Plan.load("plan.ibpa").hash == scalar["hash"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("curve", TWO, "--menus", "bundle"), "Did you mean 'bundles'"),
        (("curve", TWO, "--levels", 0), "levels cannot be 0"),
        (("curve", "absent.toml"), "absent.toml"),
        (("compare", TWO, "--auctions", 0), "0 auctions"),
        (("compare", TWO, "--utility-weight", "nan"), "utility_weight cannot be nan"),
        (
            ("compare", SPECIALISTS, "--information", "device", "--disclosure", "section"),
            "cannot disclose",
        ),
        (("compare", TWO, "--doubt", 4), "doubt cannot be 4"),
        (("stress", TWO, "--auctions", 5), "at least 100 auctions"),
        (("stress", TWO, "--plot", "plot.doc"), "must end in .png"),
        (("stress", TWO, "--plan", "absent.ibpa"), "absent.ibpa"),
        (("plan", TWO, "--out", "p", "--rule", "robust", "--caps", "average"), "Use matched caps"),
        (("audit", TWO, "--rule", "truthful"), "not a choice of rule"),
        (("plan", TWO, "--out", TWO), "would overwrite"),
        (("plan", TWO, "--out", "p", "--caps", "average"), "Use matched caps"),
    ],
)
def test_bad_input_exits_2_with_the_cause(ibpa, arguments, message):
    refused = ibpa(*arguments)
    assert (refused.status, refused.stdout) == (2, "") and message in refused.stderr


def test_a_name_that_the_terminal_cannot_show_is_spelled_out(ibpa_process, rivals):
    rivals.write_text(RIVALS.replace('name = "a"', 'name = "café"'), encoding="utf-8")
    done = ibpa_process(
        "curve", rivals, "--levels", 2, env=os.environ | {"PYTHONIOENCODING": "ascii"}
    )
    assert done.status == 0 and "caf\\xe9" in done.stdout
