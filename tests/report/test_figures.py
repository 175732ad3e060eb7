import io
import re

import matplotlib
import numpy as np
import pytest
from matplotlib.colors import to_hex, to_rgb, to_rgba_array
from matplotlib.figure import Figure
from matplotlib.image import imread
from matplotlib.patches import Patch
from matplotlib.text import Text

from ibpa_assets.report import plot_asset
from ibpa_assets.report.figures import (
    ASSET_CHARTS,
    budgets,
    data,
    evidence,
    marks,
    outcomes,
    stress,
)
from ibpa_assets.report.figures.canvas import RED
from tests.report.tables import (
    HOSTILE,
    REVENUES,
    ROBUST,
    TUNED,
    advised,
    after_launch,
    database,
    in_contexts,
    invent,
    rehearsed,
    results_of,
)


@pytest.fixture(scope="module")
def hostile():
    names = {"segments": HOSTILE[2:], "advertisers": HOSTILE[2:]}
    return database(invent(**names) | after_launch() | rehearsed(**names) | in_contexts(HOSTILE))


def drawn(chart, tables):
    results, axes = results_of(tables), Figure().add_subplot()
    chart.draw(axes, chart.select(results), results)
    return axes


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("asset", ASSET_CHARTS)
def test_each_plot_fits_inside_its_image_whatever_the_names(hostile, asset):
    pixels = imread(io.BytesIO(plot_asset(hostile, asset)))
    assert pixels.min() < 0.5
    for edge in (pixels[0], pixels[-1], pixels[:, 0], pixels[:, -1]):
        assert edge.min() == 1


def test_there_is_no_plot_without_a_chart_or_without_tables(hostile):
    assert plot_asset(hostile, "lineage") is None
    assert {plot_asset(database({}), asset) for asset in ASSET_CHARTS} == {None}


def test_a_users_matplotlib_settings_neither_matter_nor_change(hostile):
    plain = plot_asset(hostile, "slot_effects")
    with matplotlib.rc_context({"text.usetex": True, "font.size": 30}):
        assert plot_asset(hostile, "slot_effects") == plain
        assert matplotlib.rcParams["font.size"] == 30


def test_bars_stand_beside_their_own_mechanism():
    axes = drawn(outcomes.revenue, invent())
    labels = [label.get_text() for label in axes.get_yticklabels()]
    assert labels == ["Today", *list(REVENUES)[1:6], "IBPA as published", "IBPA-matched"]
    assert [bar.get_width() for bar in axes.patches] == list(REVENUES.values())
    assert axes.texts[-1].get_text().strip() == "+50%"


def test_value_bins_hold_the_estimated_mass_with_its_atom():
    shares, edges, _ = drawn(data.valuations, invent(segments=1)).patches[0].get_data()
    assert shares.sum() == pytest.approx(1)
    assert shares[0] == pytest.approx(0.7 * edges[1] / 2)
    assert shares[np.searchsorted(edges, 3.0) - 1] == pytest.approx(0.3)


def test_many_advertisers_are_drawn_as_wide_as_their_spend():
    tables = invent(advertisers=30)
    tables["advertiser_changes"][1] |= {"spend_before": 1e-6, "spend_change": 300.0}
    spend = drawn(outcomes.advertiser_changes, tables).lines[0].get_ydata()
    assert set(spend) == {1.0, -0.25}
    assert np.mean(spend == 1.0) == pytest.approx(10 / 29, abs=0.01)


def test_the_widest_assumption_is_on_top():
    axes = drawn(evidence.sensitivity, invent())
    assert [label.get_text() for label in axes.get_yticklabels()][0] == "correlation"
    assert axes.collections[0].get_segments()[0][:, 0] == pytest.approx([0.4, 0.5])


def test_a_name_with_a_leading_underscore_stays_in_the_legend():
    _, labels = drawn(data.valuations, invent(segments=["_a", "b"])).get_legend_handles_labels()
    assert [label.lstrip("\u200b") for label in labels] == ["_a", "b"]


# Those whose every hue is of the plan in the title or on the axis, or in a named row.
_OF_ONE_PLAN = {"joint_stress", "sensitivity", "correlation_sweep"}
_BY_ROW = {"counterfactual_metrics", "uplift_intervals", "ex_ante_bound", "incentive_audit"}
_CHARTS = ASSET_CHARTS | {
    "surplus": outcomes.surplus,
    "trade": budgets.revenue_and_clicks,
    "segments": outcomes.segment_changes,
}


@pytest.fixture(scope="module")
def every_chart():
    """Tuned reserves are advised, so that blue is theirs. The currency is CHF."""
    tables = advised({TUNED: 1.39}) | after_launch() | in_contexts(["a", "b", "c"])
    tables["rehearsal"] = rehearsed(["a"], ["b"])["rehearsal"]
    tables["uplift_intervals"] = invent()["uplift_intervals"]
    tables["log_summary"][0]["currency"] = "CHF"
    results, charts = results_of(tables), {}
    for name, chart in _CHARTS.items():
        charts[name] = Figure().add_subplot()
        chart.draw(charts[name], chart.select(results), results)
    return results, charts


def hues_of(*artists):
    """The colours of marks that are neither grey nor red."""
    colours = []
    for artist in artists:
        for mark in artist.get_children() if isinstance(artist, tuple) else [artist]:
            is_outline = isinstance(mark, Patch) and not mark.get_fill()
            getter = getattr(mark, "get_edgecolor" if is_outline else "get_color", None)
            colours += map(to_hex, to_rgba_array((getter or mark.get_facecolor)()))
    return {colour for colour in colours if np.ptp(to_rgb(colour)) > 0.15} - {RED}


def test_a_hue_stands_for_the_same_plan_in_every_chart(every_chart):
    results, charts = every_chart
    for name, axes in charts.items():
        found = hues_of(*axes.lines, *axes.patches, *axes.collections)
        if name in _OF_ONE_PLAN:
            plan = TUNED if name == "joint_stress" else "IBPA-matched"
            assert found == {marks.plan_colour(plan, results)}, name
        elif name in _BY_ROW:
            plans = [label.get_text() for label in axes.get_yticklabels()]
            assert found <= {marks.plan_colour(plan, results) for plan in plans}, name
        else:
            named = set()
            for handle, label in zip(*axes.get_legend_handles_labels(), strict=True):
                named |= (own := hues_of(handle))
                assert own <= {marks.plan_colour(label.split(",")[0], results)}, (name, label)
            assert found == named, name
    plans = TUNED, ROBUST, "IBPA-matched", "OPT-SB-FD", "GSP-logged"
    assert len({marks.plan_colour(plan, results) for plan in plans}) == len(plans)


@pytest.mark.parametrize(("day_one", "has_red"), [(0.05, False), (-0.05, True)])
def test_red_is_for_a_loss(day_one, has_red):
    axes = drawn(stress.outlook, advised(day_one=day_one))
    assert (RED in [line.get_color() for line in axes.lines]) == has_red


def test_every_axis_of_money_names_its_unit(every_chart):
    counts = (
        "Number of|Auctions|Slot|Logged auctions|Attributes|Days|True corr|Scale|.*uality score"
    )
    for name, axes in every_chart[1].items():
        for axis in axes.xaxis, axes.yaxis:
            label, tick = axis.get_label_text(), axis.get_major_formatter()(0.5, 0)
            assert not label or "%" in tick or "CHF" in label or re.match(counts, label), name


def test_no_text_in_a_chart_is_smaller_than_a_phone_can_show(every_chart):
    """`screens.clipped` checks the pixels that 10 points come to."""
    for name, axes in every_chart[1].items():
        assert min(text.get_fontsize() for text in axes.findobj(Text)) >= 10, name


def test_a_long_unit_does_not_push_a_label_off_the_chart():
    tables = invent()
    tables["log_summary"][0] |= {"currency": None, "per_thousand": True}
    tables["bid_to_value"][-1]["high"] = 400.0
    for asset in "bidding_behaviour", "welfare_frontier", "backtest":
        pixels = imread(io.BytesIO(plot_asset(database(tables), asset)))
        assert min(edge.min() for edge in (pixels[-1], pixels[:, 0], pixels[:, -1])) == 1, asset
