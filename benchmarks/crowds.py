"""Plans against VCG on the same auctions, when values and crowds are far above the estimate.

Each cell is the plan's revenue over VCG's, and then the slots that it fills over those that VCG
fills. VCG has no reserve, and is told as much of the segment as the plan's bidders could use.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np

from ibpa_assets.auction import Gsp, Plan
from ibpa_assets.auction.batch import Auctions, Inventory
from ibpa_assets.auction.disclosure import Blocks
from ibpa_assets.auction.draws import AuctionSampler
from ibpa_assets.auction.scalar import ScalarRule
from ibpa_assets.auction.tally import tally_auctions
from ibpa_assets.market import Advertiser, Counts, Distribution, Market, Prior, read_market
from ibpa_assets.pricing import CurveSettings
from ibpa_assets.robust import Hedge
from ibpa_assets.robust.hedging import fit_hedges
from ibpa_assets.synthetic.markets import demo_market
from tests.markets import U, equal_segments, roster

HEDGES = {
    "exact": Hedge(),
    "fees hedged": Hedge(0.8, 0.12),
    "prices hedged": Hedge(0.9),
    "scalar FD": Hedge(0.9, scalar="OPT-SB-FD"),
    "scalar ND": Hedge(0.9, scalar="OPT-SB-ND"),
}
FACTORS, CROWDS = (1, 1.5, 2, 3, 10), (2, 5, 20, 50, 500)
BIDS = 100_000  # in each cell
SETTINGS = CurveSettings(levels=48, draws=2048, scoring_draws=16384, refinements=1)
SLOT_EFFECTS = np.array([1, 0.6, 0.35])


def population(*marginals: Distribution) -> Market:
    prior = Prior(marginals)
    advertisers = [Advertiser(f"a{i}", prior, scale) for i, scale in enumerate((0.7, 1, 1.4))]
    bidders = Counts.of({3: 1.0, 6: 1.0})
    return Market(equal_segments(len(marginals)), SLOT_EFFECTS, advertisers, bidders)


def markets() -> dict[str, Market]:
    atoms = Distribution.points([0.5, 1, 2], [0.5, 0.3, 0.2])
    return {
        "demo": demo_market(200, 0, ("behavior", "income")),
        "specialists": read_market(Path(__file__).parents[1] / "examples" / "specialists.toml"),
        "roster": roster(U(), U(0, 0.4), bidders=4, slot_effects=SLOT_EFFECTS),
        "atoms": population(atoms, atoms.scaled(0.5), Distribution.points([0.2, 1])),
        "narrow": population(U(0.9, 1.1), U(0.45, 0.55), U(1.8, 2.2)),
    }


def with_ceiling(plan: Plan) -> Plan:
    """The same plan, ending at its tightest menu or top step."""
    if isinstance(plan.engine, ScalarRule):
        return replace(plan, engine=replace(plan.engine, open_ended=False))
    return replace(plan, engine=replace(plan.engine, open_prices=None))


def vcg_for(plan: Plan) -> Gsp:
    told = Blocks.of(plan.segments, plan.segments.full)
    blocks = plan.engine.blocks if isinstance(plan.engine, ScalarRule) else told
    return Gsp(blocks, plan.slot_effects, "lowest", np.zeros(len(plan.segments)), per_click=True)


def takings(market: Market, mechanism: Plan | Gsp, auctions: Auctions) -> np.ndarray:
    """The revenue, and the slots filled."""
    outcomes = mechanism.run(auctions)
    spend = tally_auctions(Inventory.of(market), auctions, outcomes).spend
    return np.array([spend.sum(), outcomes.shown.sum()])


def crowd(market: Market, bidders: int) -> Auctions:
    sampler = AuctionSampler(replace(market, bidders=Counts.of({bidders: 1.0}), distinct=False))
    return sampler.draw(BIDS // min(bidders, 100), np.random.default_rng(bidders))


def cell(market: Market, plan: Plan, auctions: Auctions) -> str:
    revenue, filled = takings(market, plan, auctions) / takings(market, vcg_for(plan), auctions)
    return f"{revenue:6.0%}{filled:5.0%}"


def measure(name: str, market: Market, ceiling: bool) -> None:
    plans = fit_hedges(market, list(HEDGES.values()), SETTINGS, 0)
    crowds = [crowd(market, bidders) for bidders in CROWDS]
    estimated = AuctionSampler(market).draw(200_000, np.random.default_rng(0))
    for label, plan in zip(HEDGES, plans, strict=True):
        gain = takings(market, plan, estimated) / takings(market, with_ceiling(plan), estimated)
        print(f"\n{name}, {label}: as estimated, {gain[0] - 1:+.3%} against a ceiling")
        print("values \\ bidders" + "".join(f"{bidders:>13}" for bidders in CROWDS))
        plan = with_ceiling(plan) if ceiling else plan
        for factor in FACTORS:
            scaled = (each._replace(values=each.values * factor) for each in crowds)
            print(f"{f'x {factor:g}':<16}" + "".join(f"  {cell(market, plan, a)}" for a in scaled))


def main() -> None:
    known = markets()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--market", choices=known, help="only this one")
    parser.add_argument("--ceiling", action="store_true", help="measure the plans with a ceiling")
    given = parser.parse_args()
    for name, market in known.items():
        if given.market in (None, name):
            measure(name, market, given.ceiling)


if __name__ == "__main__":
    main()
