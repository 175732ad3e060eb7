"""What must hold of any curve, on seeded random priors."""

from dataclasses import replace

import numpy as np
import pytest

from ibpa_assets.market import Partition
from ibpa_assets.market.information import view
from ibpa_assets.market.sampling import ValueSampler
from ibpa_assets.pricing import CurveSettings, fit_curve
from ibpa_assets.pricing.settings import CAPS, MENUS
from tests.markets import QUICK, random_market, support

GRID = np.linspace(0.02, 1, 50)
EXACT = CurveSettings(levels=16, draws=256, scoring_draws=256)


def buy(menu, values, segments):
    """Shares [draws, segments] and payments, from the menu as users are shown it."""
    names, chances = segments.names, segments.probabilities
    if "options" in menu:
        shares = [[0] * len(names)] + [
            [o["shares"].get(n, 0) for n in names] for o in menu["options"]
        ]
        prices = np.array([0] + [option["price"] for option in menu["options"]])
        gains = (values * chances) @ np.transpose(shares) - prices
        # Menus are shown to six digits. Among options that tie, a bidder takes the dearest.
        choice = np.where(gains > gains.max(axis=1)[:, None] - 3e-5, prices, -1).argmax(axis=1)
        return np.array(shares)[choice], prices[choice]
    prices = np.array([menu["prices"].get(name, 1e9) for name in names])
    cuts = [menu.get("discounts", {}).get(name, {"share": 0, "price": 0}) for name in names]
    parts, lows = np.array([[cut["share"], cut["price"]] for cut in cuts]).T
    full, cheap = (1 - parts) * (values > prices * (1 - 1e-5)), parts * (values > lows * (1 - 1e-5))
    paid = (full * prices + cheap * lows) @ chances + menu["entry_fee"]
    enters = ((full + cheap) * values) @ chances >= paid * (1 - 1e-5)
    return (full + cheap) * enters[:, None], paid * enters


@pytest.mark.parametrize("caps", CAPS)
@pytest.mark.parametrize("seed", range(5))
def test_curves_are_concave_and_their_menus_do_what_they_claim(seed, caps):
    market = random_market(seed)
    prior, segments, size = market.priors[0], market.segments, 100_000
    curve = fit_curve(prior, segments, caps, QUICK, seed)
    slopes = np.diff(curve.revenue) / np.diff(curve.q)
    assert (curve.q[0], curve.q[-1], curve.revenue[0]) == (0, 1, 0)
    assert (np.diff(slopes) <= 1e-9 * slopes[0]).all() and slopes[-1] >= 0
    draws = ValueSampler([prior]).draw(np.zeros(size, int), np.ones(size), np.random.default_rng(0))
    for menu in curve.menu_rows(segments.names)[::-4]:
        shares, paid = buy(menu, draws * segments.click_effects, segments)
        served = shares.mean(axis=0)
        usage = served.max() if caps == "matched" else served @ segments.probabilities
        assert usage == pytest.approx(menu["q"], abs=0.02 * np.sqrt(menu["q"]))
        assert paid.mean() == pytest.approx(
            menu["revenue"], abs=6 * paid.std() / np.sqrt(size) + 1e-4
        )


@pytest.mark.parametrize("factor", [1e-6, 3.0, 1e6])
def test_scaling_values_scales_the_curve(factor):
    market = random_market(4)
    plain = fit_curve(market.priors[0], market.segments, "average", QUICK)
    scaled = fit_curve(market.priors[0].scaled(factor), market.segments, "average", QUICK)
    np.testing.assert_allclose(scaled.at(GRID), factor * plain.at(GRID), 5e-3)


def test_click_effects_act_as_scales_on_each_segments_values():
    market = random_market(7)
    prior, segments = market.priors[0], market.segments
    pairs = zip(prior.marginals, segments.click_effects, strict=True)
    folded = replace(prior, marginals=[marginal.scaled(effect) for marginal, effect in pairs])
    plain = fit_curve(folded, replace(segments, click_effects=np.ones(1)), "matched", QUICK)
    np.testing.assert_allclose(
        fit_curve(prior, segments, "matched", QUICK).at(GRID), plain.at(GRID), 5e-3
    )


@pytest.mark.parametrize("caps", CAPS)
@pytest.mark.parametrize("seed", range(5))
def test_richer_menus_earn_no_less_and_none_beats_the_surplus(seed, caps):
    market = random_market(seed, discrete=True)
    prior, segments = market.priors[0], market.segments
    curves = [fit_curve(prior, segments, caps, replace(EXACT, menus=menus)) for menus in MENUS]
    revenues = np.array([curve.at(GRID) for curve in curves])
    assert (np.diff(revenues, axis=0) >= -1e-6).all()
    values, chances = support(prior)
    values = values * segments.click_effects
    assert revenues.max() <= chances @ values @ segments.probabilities
    for menu in curves[-1].menu_rows(segments.names):
        assert chances @ buy(menu, values, segments)[1] == pytest.approx(menu["revenue"], rel=1e-3)


@pytest.mark.parametrize("menus", ["bundles", "lotteries"])
@pytest.mark.parametrize("seed", [0, 4, 5])
def test_theorem_3_on_curves(seed, menus):
    """Finer information and coarser disclosure raise the curve at every point."""
    market = random_market(seed, discrete=True)
    settings, segments = replace(EXACT, menus=menus, levels=40), market.segments

    def curve(information, blocks):
        seen = view(market, information, np.array(blocks), 256, 0)
        return fit_curve(seen.priors[0], seen.segments, "matched", settings).at(GRID)

    pair, full = Partition.from_labels("xxy"), curve(segments.full, [0, 1, 2])
    inside = segments.probabilities[:2].sum()
    told_pair = inside * curve(segments.full, [0, 1]) + (1 - inside) * curve(segments.full, [2])
    for worse, better in [
        (curve(segments.null, [0]), curve(pair, [0, 1])),
        (curve(pair, [0, 1]), full),
        (told_pair, full),
    ]:
        assert (better >= worse * 0.99).all()
