import numpy as np
import pytest

from ibpa_assets.errors import InputError
from ibpa_assets.market import Market, Partition, Segments
from ibpa_assets.market.information import require_feasible, view
from tests.markets import U, random_market, roster


@pytest.mark.parametrize("seed", range(4))
def test_a_saved_market_is_the_same_market(seed, tmp_path):
    market = random_market(seed)
    market.save(tmp_path / "market")
    loaded = Market.load(tmp_path / "market")
    assert loaded.fingerprint == market.fingerprint != random_market(seed + 1).fingerprint
    np.testing.assert_array_equal(loaded.priors[-1].means, market.priors[-1].means)


def test_disclosing_more_than_the_publisher_sees_is_refused():
    attributes = {"device": ("pc", "pc", "phone"), "age": ("young", "old", "old")}
    segments = Segments(("a", "b", "c"), np.ones(3), attributes=attributes)
    require_feasible(segments, segments.full, segments.partition(["age"]))
    with pytest.raises(InputError, match="cannot disclose 'young' against 'old'.*only 'pc'"):
        require_feasible(segments, segments.partition(["device"]), segments.partition(["age"]))


def test_a_block_of_two_uniform_segments_is_triangular():
    seen = view(roster(U(), U(), U()), Partition.from_labels("xxy"), np.arange(2), 2**15, 0)
    np.testing.assert_allclose(seen.segments.probabilities, [2 / 3, 1 / 3])
    at = np.array([0.1, 0.3, 0.5])
    np.testing.assert_allclose(seen.priors[0].marginals[0].cdf(at), 2 * at**2, atol=1e-3)
