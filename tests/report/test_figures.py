import io

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.image import imread

from ibpa_assets.report import plot_asset
from ibpa_assets.report.figures import ASSET_CHARTS, data, evidence, outcomes
from tests.report.tables import (
    HOSTILE,
    REVENUES,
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
