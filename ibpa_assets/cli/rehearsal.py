"""Commands on a home's logged auctions: a plan's rehearsal, and what advertisers are told."""

from __future__ import annotations

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ibpa_assets.cli.common import (
    Home,
    Json,
    SeedOverride,
    note,
    print_json,
    print_table,
    printable,
)
from ibpa_assets.cli.online import PlanFile
from ibpa_assets.errors import InputError

if TYPE_CHECKING:
    from ibpa_assets.auction import Plan
    from ibpa_assets.warehouse.rehearsing import PublishedAuctions

OtherPlan = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="Defaults to the plan in force, or else the candidate."),
]
InContext = Annotated[
    str | None,
    typer.Option(metavar="NAME", help="The context whose bids to give, if there are any."),
]

_COLUMNS = {
    "mechanism": "Mechanism",
    "bids": "Bids",
    "revenue": "Revenue",
    "uplift": "Uplift",
    "uplift_se": "Error",
    "low_uplift": "Low end",
    "high_uplift": "High end",
    "filled": "Filled in",
    "allocation_rate": "Slots sold",
}
_FORMATS = {"revenue": ",.5g", "uplift_se": ".1%", "filled": ".0%", "allocation_rate": ".1%"}
_FORMATS |= dict.fromkeys(("uplift", "low_uplift", "high_uplift"), "+z.1%")


def rehearse(
    plan: PlanFile, home: Home = None, as_json: Json = False, seed: SeedOverride = None
) -> None:
    """Run a plan on the home's logged auctions: at the bids as logged, and at their values."""
    published = published_in(home)
    loaded = suited_plan(plan, published)
    rows, _ = published.rehearse(loaded, seed)
    if as_json:
        print_json([asdict(row) for row in rows])
        return
    title = f"Plan {loaded.hash}, per auction, on {rows[0].auctions:,} logged auctions"
    paced = ", after budgets" if published.spending.budgets else ""
    print_table(map(asdict, rows), title=title + paced, columns=_COLUMNS, formats=_FORMATS)
    print("Uplifts are over today's auction. The ends span what the logs leave open.")
    if (rise := rows[0].break_even_rise) is not None:
        print(f"Bids must rise by {rise:.0%} to repay the loss on day one.")


def statement(
    advertiser: Annotated[str, typer.Argument(metavar="ADVERTISER", help="Its name in the logs.")],
    out: Annotated[Path, typer.Option(metavar="FILE", help="Where to write the page, as HTML.")],
    plan: OtherPlan = None,
    home: Home = None,
    as_json: Json = False,
    seed: SeedOverride = None,
    context: InContext = None,
) -> None:
    """Write one page for an advertiser: its spend and clicks under the plan, and what to bid."""
    from ibpa_assets.report.statement import render_statement

    published = published_in(home)
    result = published.statement(
        advertiser, suited_plan(plan or published.plan_file, published), seed, context
    )
    refuse_published(out, published)
    out.parent.mkdir(parents=True, exist_ok=True)
    out.write_text(render_statement(result), encoding="utf-8")
    if as_json:
        outlook, bids = ([row._asdict() for row in rows] for rows in (result.outlook, result.bids))
        facts = {"advertiser": advertiser, "plan": result.plan.hash, "file": out}
        facts |= {"context": result.context} if result.context else {}
        print_json(facts | {"outlook": outlook, "bids": bids})
    else:
        print(printable(f"Wrote the statement of {advertiser!r} to {out}"))


def suggest(
    out: Annotated[
        Path, typer.Option(metavar="FILE", help="A file of standing bids, to make or add to.")
    ],
    advertisers: Annotated[
        list[str] | None, typer.Argument(metavar="[ADVERTISER]...", help="Defaults to all.")
    ] = None,
    plan: OtherPlan = None,
    home: Home = None,
    as_json: Json = False,
    seed: SeedOverride = None,
    context: InContext = None,
) -> None:
    """Write the statements' suggested bids as standing bids. Any that the file has are kept."""
    from ibpa_assets.protocol.messages import MOST_BIDS, Offer
    from ibpa_assets.serving.standing import add_standing_bids

    published = published_in(home)
    loaded = suited_plan(plan or published.plan_file, published)
    suggested = published.suggested_bids(loaded, advertisers or None, context)
    if not suggested:
        raise InputError("there are no bids to suggest", "That needs logs that name advertisers.")
    if len(suggested) > MOST_BIDS:
        cause = (
            f"there are {len(suggested):,} advertisers, and room for {MOST_BIDS:,} standing bids"
        )
        raise InputError(cause, "Name those to write.")
    for name in sorted(set(advertisers or ()) - set(suggested)):
        note(f"Warning: the sample of the logs has no bid of {name!r}, so none is suggested.")
    refuse_published(out, published)
    added = add_standing_bids(out, {name: Offer(values=bids) for name, bids in suggested.items()})
    if as_json:
        print_json({"file": out, "added": added, "kept": len(suggested) - added})
    else:
        kept = f" It had bids for {len(suggested) - added:,} others." * (added < len(suggested))
        print(printable(f"Wrote standing bids for {added:,} advertisers to {out}.{kept}"))


def published_in(home: Path | None) -> PublishedAuctions:
    from ibpa_assets.warehouse import Home as Folder
    from ibpa_assets.warehouse.rehearsing import PublishedAuctions

    return PublishedAuctions.of(Folder.find(home))


def suited_plan(file: Path, published: PublishedAuctions) -> Plan:
    """The plan in a file, with a warning of whatever in the logs it cannot price."""
    from ibpa_assets.auction import Plan

    plan, market = Plan.load(file), published.logged.market
    lacking = [name for name in market.segments.names if name not in plan.segments.index]
    if len(lacking) == len(market.segments):
        remedy = f"The logs have segments such as {lacking[0]!r}."
        raise InputError("the plan has none of the segments of this home's logs", remedy, file)
    if lacking:
        note(
            f"Warning: the plan lacks {len(lacking):,} of the logs' segments, such as"
            f" {lacking[0]!r}. Their auctions earn nothing."
        )
    unlisted = [each.name for each in market.advertisers if each.name not in plan.advertisers]
    if unlisted and plan.newcomer is None:
        note(
            f"Warning: the plan cannot price {len(unlisted):,} of the logs' advertisers, such as"
            f" {unlisted[0]!r}. Their bids take no part."
        )
    return plan


def refuse_published(out: Path, published: PublishedAuctions) -> None:
    if out.resolve().is_relative_to(published.release.parent):
        raise InputError("this file is part of the published results", "Choose another.", out)
