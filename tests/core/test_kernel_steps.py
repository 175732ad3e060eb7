"""Our own logarithm and searches, against NumPy's."""

import numpy as np
import pytest

from ibpa_assets.auction.ranking import last_above
from ibpa_assets.core.compiled import kernel_of
from ibpa_assets.core.logarithm import logarithm
from ibpa_assets.core.searching import interpolate


def test_the_logarithm_is_numpys_over_the_whole_range():
    rng, compiled = np.random.default_rng(0), kernel_of(logarithm)
    numbers = np.append(10 ** rng.uniform(-307, 308, 500), [*rng.uniform(0.5, 2, 500), 1, 2**0.5])
    assert list(map(compiled, numbers)) == pytest.approx(np.log(numbers), rel=1e-14, abs=1e-14)
    assert np.isfinite(compiled(0.0))


@pytest.mark.parametrize("size", [1, 2, 7, 97])
def test_interpolation_is_numpys_on_and_beyond_the_knots(size):
    rng = np.random.default_rng(size)
    knots, heights = np.sort(rng.normal(size=size).round(1)), rng.normal(size=size)
    points = np.concatenate([rng.normal(0, 2, 200), knots, [-np.inf, np.inf]])
    assert interpolate(points, knots, heights) == pytest.approx(np.interp(points, knots, heights))


def test_the_last_row_above_a_limit_is_found_in_a_range_of_any_size():
    falling = -np.sort(np.random.default_rng(0).integers(60, size=90)).astype(float)
    for end in range(3, len(falling) + 1):
        for limit in np.arange(-121.0, 3.0, 3):
            expected = 2 + np.sum(2 * falling[3:end] > limit)
            assert last_above(falling, (3, end), 2.0, limit) == expected
