import numpy as np
import pytest
from scipy.stats import ks_2samp

from ibpa_assets.decision.drift import SegmentEstimate, measure_drift
from ibpa_assets.market import Distribution


def distance(before, now):
    (row,) = measure_drift({"a": SegmentEstimate(1, before)}, {"a": SegmentEstimate(1, now)}).rows
    return row["value_distance"]


@pytest.mark.parametrize("seed", range(5))
def test_the_distance_is_kolmogorovs(seed):
    rng = np.random.default_rng(seed)
    first, second = rng.integers(0, 30, 50), rng.integers(5, 25, 80)
    found = distance(Distribution.from_sample(first), Distribution.from_sample(second))
    assert found == pytest.approx(ks_2samp(first, second).statistic)


def test_the_distance_can_lie_just_below_an_atom():
    assert distance(Distribution.uniform(), Distribution.points([0.9])) == pytest.approx(0.9)
    assert distance(Distribution.uniform(), Distribution.uniform(0, 2)) == pytest.approx(0.5)


def test_a_segment_that_comes_or_goes_has_a_share_and_no_distance():
    values = Distribution.uniform()
    rows = measure_drift(
        {"gone": SegmentEstimate(1.0, values)}, {"new": SegmentEstimate(1.0, values)}
    ).rows
    assert [tuple(row.values()) for row in rows] == [
        ("gone", 1.0, 0.0, 0.5, None, None),
        ("new", 0.0, 1.0, None, 0.5, None),
    ]
