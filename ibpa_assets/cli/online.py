"""Commands that run a saved plan: on a file of requests, behind HTTP, or on a decision log."""

from __future__ import annotations

import os
import sys
import time
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ibpa_assets.cli.common import Json, Seed, note, print_json, print_table, printable
from ibpa_assets.errors import InputError

if TYPE_CHECKING:
    from ibpa_assets.auction import Plan

PlanFile = Annotated[Path, typer.Argument(metavar="PLAN", help="A plan, such as plan.ibpa.")]
Context = Annotated[
    str | None, typer.Option(metavar="NAME", help="A context, spelled as in a request.")
]
Log = Annotated[
    Path | None, typer.Option(metavar="DIR", help="Record each decision, for ibpa replay.")
]
PilotOption = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="Split the traffic between PLAN and this pilot's control."),
]
Shadow = Annotated[
    Path | None, typer.Option(metavar="PLAN", help="Log what this other plan would have done.")
]
Lenient = Annotated[
    bool,
    typer.Option("--lenient", help="Drop an unusable bid, and sell an unknown segment as today."),
]

_ONE_LINE_EACH = "Write each request as one JSON object on one line."
_QUOTE_COLUMNS = {
    "segment": "Segment",
    "bid": "Bid",
    "clicks": "Clicks",
    "spend": "Spend",
    "price_per_click": "Per click",
    "clicks_today": "Clicks today",
    "spend_today": "Spend today",
    "price_per_click_today": "Per click today",
}


def auction(
    plan: PlanFile,
    requests: Annotated[
        Path, typer.Argument(metavar="REQUESTS", help="One JSON request a line, or - for a pipe.")
    ],
    standing_bids: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Standing bids, as the server stores them.")
    ] = None,
    explain: Annotated[bool, typer.Option("--explain", help="Explain every outcome.")] = False,
    pilot: PilotOption = None,
    shadow: Shadow = None,
    lenient: Lenient = False,
    log: Log = None,
    seed: Seed = 0,
    json: Annotated[bool, typer.Option("--json", hidden=True)] = False,
) -> None:
    """Run a file of requests, and print one outcome a line, in order."""
    from ibpa_assets.core.files import read_json_lines
    from ibpa_assets.protocol.messages import LARGEST_BODY
    from ibpa_assets.serving.decisions import DecisionLog
    from ibpa_assets.serving.desk import Desk, Extras, load_lineup
    from ibpa_assets.serving.draws import Draws
    from ibpa_assets.serving.standing import read_standing_bids

    offers = read_standing_bids(standing_bids) if standing_bids else {}
    lineup, draws = load_lineup(plan, offers, Extras(pilot, shadow, lenient)), Draws.seeded(seed)
    for problem in lineup.main.problems:
        note(f"Warning: {problem}")
    desk, line = Desk(lineup, draws, is_live=False, explain=explain), 0
    with ExitStack() as stack:
        if log:
            desk.log = stack.enter_context(closing(DecisionLog(log, draws, seed)))
            desk.log.archive(lineup)
        for line, body in read_json_lines(requests, LARGEST_BODY):
            try:
                (outcome,) = desk.answer([body], time.time())
            except InputError as error:
                whole = body.startswith(b"{") and body.endswith(b"}")
                remedy = error.remedy if whole else _ONE_LINE_EACH
                raise InputError(error.cause, remedy, requests, line) from None
            sys.stdout.buffer.write(outcome + b"\n")
            sys.stdout.buffer.flush()
    if not line:
        raise InputError("there are no requests", "Write one JSON request a line.", requests)


def serve(
    plan: PlanFile,
    port: Annotated[int, typer.Option(min=0, max=65535, help="0 picks a free one.")] = 8000,
    host: Annotated[
        str, typer.Option(help="Any address but loopback needs a token in IBPA_TOKEN.")
    ] = "127.0.0.1",
    standing_bids: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Where to keep them. Defaults to beside the plan."),
    ] = None,
    log: Log = None,
    pilot: PilotOption = None,
    shadow: Shadow = None,
    lenient: Lenient = False,
    seed: Annotated[
        int | None,
        typer.Option(min=0, help="For tests only: draw as ibpa auction does with this seed."),
    ] = None,
    workers: Annotated[
        int, typer.Option(min=1, max=256, help="Processes that share the port. Each uses one core.")
    ] = 1,
) -> None:
    """Serve auctions over HTTP, and take up the plan again whenever it is replaced."""
    from ibpa_assets.serving.desk import Extras
    from ibpa_assets.serving.server import run_server
    from ibpa_assets.warehouse.manifest import caution_on

    if caution := caution_on(plan):
        note(f"Warning: {caution}")
    run_server(plan, host, port, standing_bids, log, seed, Extras(pilot, shadow, lenient), workers)


def menu(
    plan: PlanFile,
    advertiser: Annotated[str, typer.Argument(metavar="ADVERTISER", help="Its name in the plan.")],
    quality: Annotated[
        float | None, typer.Option(help="A quality score other than its usual one.")
    ] = None,
    level: Annotated[int | None, typer.Option(min=1, help="Print this one tariff in full.")] = None,
    context: Context = None,
    seed: Seed = 0,
    json: Json = False,
) -> None:
    """Print the tariffs that an advertiser can be offered."""
    from ibpa_assets.serving import Auctioneer
    from ibpa_assets.serving.price_lists import all_levels, one_level

    auctioneer = Auctioneer(plan, seed=seed)
    tariffs = auctioneer.menu(advertiser, quality, context=context)
    _note_context(auctioneer.plan, context, "These tariffs are for a typical one, of level 1.")
    if advertiser not in auctioneer.plan.advertisers:
        note(f"The plan has no advertiser {advertiser!r}. These are the tariffs for newcomers.")
    if level and level > len(tariffs):
        raise InputError(f"there is no level {level}", f"The last is {len(tariffs)}.")
    if json:
        print_json([tariffs[level - 1]] if level else tariffs)
        return
    segments = auctioneer.plan.segments.names
    table = one_level(tariffs[level - 1]) if level else all_levels(tariffs, segments)
    columns = {str(place): heading for place, heading in enumerate(table.headings)}
    print_table((dict(zip(columns, row, strict=True)) for row in table.rows), columns=columns)
    print(table.legend)


def quote(
    plan: PlanFile,
    advertiser: Annotated[str, typer.Argument(metavar="ADVERTISER", help="Its name in the plan.")],
    bid: Annotated[
        str,
        typer.Argument(
            metavar="BID",
            help="One value per click, or a bid in JSON as the server takes it, or a file of that.",
        ),
    ],
    market: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="The market that rivals are drawn from. Defaults to market.npz beside the plan.",
        ),
    ] = None,
    context: Context = None,
    seed: Seed = 0,
    json: Json = False,
) -> None:
    """Print the clicks, spend and prices that a bid can expect in each segment, beside today's."""
    from ibpa_assets.auction import Plan
    from ibpa_assets.serving import quotes

    result = quotes.quote(
        plan, advertiser, _read_bid(bid), market=market, context=context, seed=seed
    )
    loaded = Plan.load(plan)
    _note_context(loaded, context, "This quote is for the same bid in all of them.")
    if advertiser not in loaded.advertisers:
        note(f"The plan has no advertiser {advertiser!r}. This is the quote for a newcomer.")
    if json:
        print_json(result.rows())
        return
    print(printable(result.heading()))
    formats = {key: spec for key, spec in result.shown_columns.items() if spec}
    print_table(result.rows(), columns=_QUOTE_COLUMNS, formats=formats)


def _note_context(plan: Plan, context: str | None, without_one: str) -> None:
    if plan.contexts is None:
        if context is not None:
            note("The plan has no contexts, so its prices are the same in all.")
    elif context is None:
        note(f"The plan has contexts, and --context names none. {without_one}")
    elif context not in plan.contexts:
        note(f"The plan has no context {context!r}. This is what it does in an unseen one.")


def _read_bid(given: str) -> float | dict[str, Any]:
    import msgspec

    from ibpa_assets.core.files import read_json_bytes
    from ibpa_assets.protocol.parsing import parse_offer

    with suppress(ValueError):
        return float(given)
    if given.lstrip().startswith("{"):
        return msgspec.to_builtins(parse_offer(given.encode(errors="surrogateescape")))
    if given != "-" and not os.path.exists(given):
        raise InputError(
            f"the bid {given[:80]!r} is no number, JSON object or file",
            """Write it as 0.9, or as '{"values": {"SEGMENT": 0.9}}'.""",
        )
    body = read_json_bytes(Path(given))
    try:
        return msgspec.to_builtins(parse_offer(body))
    except InputError as error:
        raise InputError(error.cause, error.remedy, given) from None


def replay(
    log: Annotated[
        Path, typer.Argument(metavar="LOG", help="The folder of ibpa serve --log, or a file in it.")
    ],
    seed: Annotated[int, typer.Option(hidden=True)] = 0,
    json: Json = False,
) -> None:
    """Run a decision log again. Exits with status 1 unless every outcome is reproduced."""
    from dataclasses import asdict

    from ibpa_assets.serving.replay import replay_log

    result = replay_log(log)
    for remark in result.notes:
        note(remark)
    if json:
        print_json({"reproduced": result.reproduced, **asdict(result)})
    else:
        for example in result.examples:
            note("{file}, line {line}: logged {logged}, but replayed {replayed}".format(**example))
        exact = result.decisions - result.rounded - result.different
        print(f"{exact:,} of {result.decisions:,} decisions were reproduced exactly.")
        if result.rounded:
            print(f"{result.rounded:,} differ only in rounding, past the twelfth digit.")
        if result.missing:
            print(f"{result.missing:,} more were drawn, and are missing from the log.")
    if not result.reproduced:
        raise typer.Exit(1)
