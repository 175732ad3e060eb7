"""Draw the tutorial's three figures: python docs/tutorial_figures.py [FOLDER]"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from ibpa_assets.auction import build_plan
from ibpa_assets.auction.batch import DRAWS, Auctions
from ibpa_assets.market import read_market
from ibpa_assets.pricing import curve_tasks
from ibpa_assets.pricing.draws import BLOCK, Draws
from ibpa_assets.pricing.ladder import score_candidates
from ibpa_assets.pricing.menus import additive_menus
from ibpa_assets.pricing.posted import BundleDemand, separate_prices
from ibpa_assets.pricing.problem import Candidate
from ibpa_assets.pricing.scoring import mixed_allocation

HERE = Path(__file__).parent
BLUE, ORANGE, GREEN, GREY = "#2a6fb0", "#d9772b", "#3c8d5a", "#9aa0a6"
AXIS = (np.arange(BLOCK) + 0.5) / BLOCK
GRID = np.stack(np.meshgrid(AXIS, AXIS), axis=1)  # [value in B, segment, value in A]
SQUARE = {"xlabel": "Value in A", "xlim": (0, 1), "ylim": (0, 1), "aspect": "equal"}


def regions(problem, ladders):
    figure = Figure(figsize=(9, 3.7), layout="constrained")
    colours = {"Nothing": "#f1f1f1", "A only": "#a9c8e8", "B only": "#f2c7a0", "Both": "#8fc4a2"}
    draws = Draws(GRID.astype(np.float32), np.zeros((BLOCK, BLOCK), np.float32), False)
    for axes, (name, ladder) in zip(figure.subplots(1, 3), ladders.items(), strict=True):
        best = ladder.select(np.array([len(ladder.q) - 1]))
        bought = mixed_allocation(best.menus, 0, draws, problem.probabilities, np.ones(1))
        palette = ListedColormap(list(colours.values()))
        axes.pcolormesh(AXIS, AXIS, bought[:, 0] + 2 * bought[:, 1], cmap=palette, vmin=0, vmax=3)
        axes.set(title=f"{name}: {best.revenue[0]:.4f}", **SQUARE)
    figure.axes[0].set_ylabel("Value in B")
    keys = [Patch(color=colour, label=label) for label, colour in colours.items()]
    figure.legend(handles=keys, loc="outside lower center", ncols=4, frameon=False)
    return figure


def curves(problem, ladders):
    figure = Figure(figsize=(9, 3.7), layout="constrained")
    left, right = figure.subplots(1, 2, sharey=True)
    prices = np.random.default_rng(0).random((1500, 1, 3)) * [0.6, 1, 1]
    menus = [Candidate(1, additive_menus(p[:, 0] ** 2, p[:, 1:]), np.zeros(2)) for p in prices]
    cloud = score_candidates(problem, menus)
    left.plot(cloud.q, cloud.revenue, ".", color=GREY, markersize=2, label="A menu")
    for (name, ladder), colour in zip(ladders.items(), (BLUE, ORANGE, GREEN), strict=True):
        points = [0, *ladder.q, 1], [0, *ladder.revenue, ladder.revenue[-1]]
        right.plot(*points, color=colour, label=name)
    left.plot(*points, color=GREEN, label="The revenue curve")
    left.set(ylabel="Revenue per impression", ylim=(0, 0.3))
    for axes in (left, right):
        axes.set(xlabel="Chance of being served, q", xlim=(0, 1))
        axes.spines[["top", "right"]].set_visible(False)
    left.legend(loc="lower center", ncols=2, framealpha=1)
    right.legend(loc="lower right", frameon=False)
    return figure


def quantiles(plan):
    figure = Figure(figsize=(8, 4), layout="constrained")
    values = GRID.transpose(0, 2, 1).reshape(-1, 2).copy()
    size = len(values)
    zeros, ones = np.zeros(size, np.int64), np.ones(size, np.int64)
    for t, axes in enumerate(figure.subplots(1, 2)):
        bids = zeros, np.ones(size), values, np.zeros((size, DRAWS))
        out = plan.run(Auctions(np.arange(size + 1), t * ones, ones, np.zeros(size), *bids))
        levels = [0.1, 0.2, 0.3, 0.4, 0.5, 0.61]
        lines = axes.contour(AXIS, AXIS, out.quantiles.reshape(BLOCK, -1), levels, colors=GREY)
        spots = np.array([[x, 0.94] for x in (0.87, 0.73, 0.6, 0.47, 0.34, 0.2)])
        axes.clabel(lines, fmt="%.1f", colors="black", manual=spots[:, ::-1] if t else spots)
        for number, point, colour in ((1, (0.7, 0.2), BLUE), (2, (0.58, 0.82), ORANGE)):
            axes.plot(*point, "x", color=colour, markersize=9, markeredgewidth=2.5)
            axes.annotate(
                f"Bidder {number}", point, (7, 4), textcoords="offset points", color=colour
            )
        axes.set(title=f"Segment {plan.segments.names[t]}", ylabel="Value in B", **SQUARE)
    return figure


def main(folder):
    market = read_market(HERE.parent / "examples" / "two-segments.toml")
    task = curve_tasks(market)[0]
    problem, curve, caps = task.problem, task.fit(), np.linspace(0.005, 1, 200)
    ladders = {
        "Separate prices": score_candidates(problem, separate_prices(problem, caps)).hull(0),
        "Pure bundle": score_candidates(problem, BundleDemand(problem).candidates(caps)).hull(0),
        "Mixed bundling": curve.ladder,
    }
    plan = build_plan(market, "published", curves={task.key: curve})
    figures = regions(problem, ladders), curves(problem, ladders), quantiles(plan)
    for name, figure in zip(("regions", "curves", "quantiles"), figures, strict=True):
        figure.savefig(folder / f"tutorial-{name}.png", dpi=100)


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else HERE / "images")
