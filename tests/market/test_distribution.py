import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from ibpa_assets.errors import InputError
from ibpa_assets.market import Distribution, Prior
from ibpa_assets.market.sampling import Quantiles, ValueSampler

EVEN = (np.arange(20_000) + 0.5) / 20_000


@st.composite
def distributions(draw):
    """Atoms, gaps and uniform pieces."""
    pieces = st.tuples(st.integers(0, 3), st.integers(0, 3), st.integers(1, 9))
    gaps, widths, masses = np.array(draw(st.lists(pieces, min_size=1, max_size=6))).T
    uppers = np.cumsum(gaps + widths)
    return Distribution(uppers - widths, uppers, masses)


@settings(derandomize=True, deadline=None, max_examples=60)
@given(distributions(), st.integers(0, 40))
def test_closed_forms_agree_with_a_fine_sample(distribution, halves):
    sample, price = distribution.quantile(EVEN), halves / 2
    close = {"abs": 2e-3}
    assert distribution.mean == pytest.approx(sample.mean(), **close)
    assert distribution.cdf(price) == pytest.approx(np.mean(sample <= price), **close)
    assert distribution.share_at_least(price) == pytest.approx(np.mean(sample >= price), **close)
    assert distribution.surplus(price) == pytest.approx(
        np.maximum(sample - price, 0).mean(), **close
    )
    assert distribution.capped(price).mean == pytest.approx(
        np.minimum(sample, price).mean(), **close
    )


@settings(derandomize=True, deadline=None, max_examples=30)
@given(st.lists(distributions(), min_size=4, max_size=4))
def test_the_compiled_quantiles_are_the_plain_ones(cells):
    rng, table = np.random.default_rng(0), [cells[:2], cells[2:]]
    rows, uniforms = rng.integers(2, size=300), rng.random((300, 2))
    plain = [
        [3 * table[r][t].quantile(u[t]) for t in range(2)]
        for r, u in zip(rows, uniforms, strict=True)
    ]
    np.testing.assert_allclose(Quantiles(table).apply(rows, np.full(300, 3.0), uniforms), plain)


@pytest.mark.parametrize("frozen", [stats.lognorm(1.2), stats.gamma(0.7), stats.poisson(3)])
def test_a_scipy_distribution_keeps_its_mean_and_cdf(frozen):
    tabulated, at = Distribution.from_scipy(frozen), frozen.ppf([0.1, 0.5, 0.9, 0.999])
    assert tabulated.mean == pytest.approx(frozen.mean(), rel=1e-3)
    np.testing.assert_allclose(tabulated.cdf(at), frozen.cdf(at), atol=1e-4)


@pytest.mark.parametrize("correlation", [-0.3, 0.0, 0.6])
def test_the_copula_has_its_correlation_and_keeps_the_marginals(correlation):
    sampler = ValueSampler([Prior([Distribution.uniform()] * 3, correlation)])
    values = sampler.draw(np.zeros(50_000, int), np.ones(50_000), np.random.default_rng(1))
    found = np.corrcoef(stats.norm.ppf(values).T)[np.triu_indices(3, 1)]
    np.testing.assert_allclose(found, correlation, atol=0.015)
    assert stats.kstest(values[:, 2], "uniform").pvalue > 0.001


@pytest.mark.parametrize(
    ("pieces", "cause"),
    [
        (([0, 1], [2, 3], [1, 1]), "must not overlap"),
        (([-1], [1], [1]), "not negative"),
        (([0], [1], [0]), "one positive weight"),
    ],
)
def test_impossible_distributions_are_refused(pieces, cause):
    with pytest.raises(InputError, match=cause):
        Distribution(*pieces)
