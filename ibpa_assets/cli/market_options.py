"""What the commands on a market file share: their options, and reading the file."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ibpa_assets.auction.mechanisms import PLAN_RULES
from ibpa_assets.cli.common import note
from ibpa_assets.market.pricing_rules import EQUILIBRIA

if TYPE_CHECKING:
    from ibpa_assets.market import Market

MarketFile = Annotated[
    Path, typer.Argument(metavar="MARKET", help="A market file in TOML, or a run's market.npz.")
]
Doubt = Annotated[
    float,
    typer.Option(metavar="0..3", help="Widens or narrows the errors that robust plans allow for."),
]
Equilibrium = Annotated[
    str | None,
    typer.Option(
        metavar="|".join(EQUILIBRIA),
        help="How today's bidders play. Defaults to what the market says, else highest.",
    ),
]
Menus = Annotated[str, typer.Option(metavar="additive|bundles|lotteries", help="The menu class.")]
Solver = Annotated[str, typer.Option(metavar="gradient|genetic", help="How prices are searched.")]
Levels = Annotated[int, typer.Option(metavar="N", help="How many caps to solve for.")]
Auctions = Annotated[int, typer.Option(metavar="N", help="How many auctions to simulate.")]
Rule = Annotated[
    str | None,
    typer.Option(
        metavar="|".join(PLAN_RULES),
        help="An IBPA rule, vcg-fee, or scalar for the best auction on one bid. Defaults to robust"
        " for a market estimated from logs, else matched, or vcg-fee under a common factor.",
    ),
]
Billing = Annotated[
    str | None,
    typer.Option(
        metavar="flat|proportional", help="Defaults to flat for published, else proportional."
    ),
]
UtilityWeight = Annotated[
    float, typer.Option(metavar="0..1", help="The objective's weight on advertiser utility.")
]
UtilityFloor = Annotated[
    float | None, typer.Option(metavar="X", help="The least advertiser welfare per auction.")
]


def market_in(path: Path) -> Market:
    from ibpa_assets.market import Market, read_market

    return Market.load(path) if path.suffix.lower() == ".npz" else read_market(path)


def unpaced_market_in(path: Path) -> Market:
    """For commands that ignore budgets, which the user is told."""
    market = market_in(path)
    if market.has_budgets:
        note("Budgets are left out here: `ibpa compare` applies them.")
    return market
