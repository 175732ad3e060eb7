"""`ibpa floors`: the tuned reserves, for an ad server or for Prebid."""

from __future__ import annotations

import csv
import io
import json
import re
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ibpa_assets.cli.common import Home, Json, Seed, note, print_json, printable
from ibpa_assets.cli.rehearsal import published_in, refuse_published
from ibpa_assets.errors import InputError

if TYPE_CHECKING:
    from ibpa_assets.rehearsal.floors import FloorTable
    from ibpa_assets.warehouse.rehearsing import PublishedAuctions


class FloorFormat(StrEnum):
    csv = "csv"
    prebid = "prebid"


def floors(
    out: Annotated[Path, typer.Option(metavar="FILE", help="Where to write them.")],
    form: Annotated[FloorFormat, typer.Option("--format")] = FloorFormat.csv,
    field: Annotated[
        list[str] | None,
        typer.Option(
            metavar="COLUMN=FIELD", help="Prebid's name for a column, or none to drop it."
        ),
    ] = None,
    holdout: Annotated[
        float, typer.Option(min=0, max=0.99, help="Prebid: the share that keeps today's floors.")
    ] = 0.0,
    max_rules: Annotated[int, typer.Option(min=1, help="Prebid: the most rules.")] = 100,
    max_fields: Annotated[int, typer.Option(min=1, help="Prebid: the most fields.")] = 3,
    click_rate: Annotated[
        float | None,
        typer.Option(min=1e-9, max=1, help="Prebid: turns floors per click into floors per view."),
    ] = None,
    currency: Annotated[
        str | None, typer.Option(metavar="CODE", help="That of the logs, if they name none.")
    ] = None,
    home: Home = None,
    as_json: Json = False,
    seed: Seed = 0,
) -> None:
    """Write the tuned reserves by context and segment, as CSV or as Prebid price floors."""
    from ibpa_assets.core.files import write_atomically

    published = published_in(home)
    refuse_published(out, published)
    table, currency = published.floors(), _currency(published, currency)
    if form == FloorFormat.csv:
        if field or holdout or click_rate:
            cause = "--field, --holdout and --click-rate are for --format prebid"
            raise InputError(cause, "The CSV has every floor beside today's, in the logs' unit.")
        content, written = _as_csv(table, published, currency), table.tuned
        facts: dict[str, Any] = {"rules": len(written)}
    else:
        from ibpa_assets.protocol import prebid

        if currency is None:
            raise InputError("these logs name no currency", "Give it, as in --currency USD.")
        if abs(100 * holdout - (held := round(100 * holdout))) > 1e-9:
            raise InputError("Prebid holds back whole percents", "Use a share such as 0.05.")
        fields = prebid.fields_of(list(table.columns), field or ())
        limits = list(fields), max_rules, max_fields
        rules = table.rules(table.tuned, *limits)
        groups = [prebid.ModelGroup("ibpa-tuned", 100 - held, rules)]
        if held:
            groups.append(prebid.ModelGroup("ibpa-today", held, table.rules(table.today, *limits)))
        data = prebid.floors_data(groups, fields, _to_cpm(published, click_rate), currency)
        content, written = json.dumps(data, indent=1) + "\n", rules.by_cell
        first = data["modelGroups"][0]
        facts = {"rules": len(first["values"]), "fields": first["schema"]["fields"]}
        for caution in prebid.cautions(data):
            note(f"Warning: {caution}")
    out.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(out, content.encode(), 0o644)
    (day_one, uplift), unmerged = table.uplifts(written), table.uplifts(table.tuned)
    costs = unmerged - (day_one, uplift)
    facts |= {"day_one_uplift": day_one, "uplift": uplift}
    facts |= {"day_one_merging_cost": costs[0], "merging_cost": costs[1]}
    if as_json:
        print_json({"file": out, "currency": currency, **facts})
        return
    print(printable(f"Wrote {facts['rules']:,} floors to {out}"))
    print(
        f"On the logged auctions, before budgets, they earn {day_one:+.1%} on day one, and"
        f" {uplift:+.1%} once bidders have adjusted."
    )
    if (written != table.tuned).any():
        print(
            f"Merging {len(written):,} floors into these changes that by {-costs[0]:+.1%} and"
            f" {-costs[1]:+.1%} of revenue."
        )
    if published.advice and published.advice.mechanism == published.logged.today.mechanism:
        note(f"Warning: the run's advice is to {published.advice.action}.")


def _currency(published: PublishedAuctions, given: str | None) -> str | None:
    logged = published.logs["currency"]
    if given and not re.fullmatch("[A-Za-z]{3}", given):
        raise InputError(f"{given!r} is no currency code", "Use three letters, such as USD.")
    if given and logged and given.upper() != logged:
        raise InputError(f"the logs are in {logged}", "Leave out --currency: nothing is converted.")
    return logged or (given and given.upper())


def _to_cpm(published: PublishedAuctions, click_rate: float | None) -> float:
    """What a floor in the logs' unit is multiplied by, to be for a thousand impressions."""
    if published.logs["per_thousand"]:
        if click_rate:
            raise InputError("the bids are per thousand already", "Leave out --click-rate.")
        return 1.0
    if (rate := click_rate or published.click_rate()) is None:
        raise InputError(
            "Prebid's floors are per thousand impressions, and these bids are per click",
            "Give --click-rate. If the bids are in fact per thousand, run again with"
            " --set 'units.bid=per thousand'.",
        )
    note(
        f"Warning: these bids are per click, and are converted at a click rate of {rate:.3%}. The"
        " gains below are for floors per click: an ad with another rate meets another floor."
    )
    return 1000 * rate


def _as_csv(table: FloorTable, published: PublishedAuctions, currency: str | None) -> str:
    from ibpa_assets.warehouse.exporting import as_text

    unit = "per thousand" if published.logs["per_thousand"] else "per click"
    writer = csv.writer(text := io.StringIO(), lineterminator="\n")
    writer.writerow([*map(as_text, table.columns), "floor", "todays_floor", "currency", "unit"])
    for *names, floor, today in zip(*table.columns.values(), table.tuned, table.today, strict=True):
        writer.writerow([*map(as_text, names), f"{floor:.10g}", f"{today:.10g}", currency, unit])
    return text.getvalue()
