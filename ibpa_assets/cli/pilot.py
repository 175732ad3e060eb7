"""`ibpa pilot`: designing a live experiment, reading it, and stopping it."""

from __future__ import annotations

import time
from dataclasses import asdict
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from ibpa_assets.cli.common import (
    Home,
    Json,
    Seed,
    note,
    pass_on,
    print_json,
    print_table,
    printable,
)
from ibpa_assets.cli.rehearsal import OtherPlan, published_in, refuse_published, suited_plan
from ibpa_assets.errors import InputError

pilot = typer.Typer(
    help="Measure a plan against today's auction on live traffic.", no_args_is_help=True
)

PilotArgument = Annotated[Path, typer.Argument(metavar="FILE", help="From ibpa pilot design.")]

_MOST_ADVERTISERS = 10
_SPEND = {
    "advertiser": "Advertiser",
    "capped": "Capped",
    "control_spend": "Control",
    "treatment_spend": "Treatment",
    "spend_change": "Change",
}
_FORMATS = {"control_spend": ",.2f", "treatment_spend": ",.2f", "spend_change": "+.0%"}


class Unit(StrEnum):
    context = "context"
    time = "time"
    request = "request"


@pilot.callback()
def _shared(context: typer.Context, as_json: Json = False, seed: Seed = 0) -> None:
    pass_on(context, as_json=as_json, seed=seed)


@pilot.command()
def design(
    out: Annotated[Path, typer.Option(metavar="FILE", help="Where to write the pilot, as JSON.")],
    share: Annotated[float, typer.Option(help="Of revenue, to put on the plan.")] = 0.2,
    days: Annotated[int, typer.Option(help="How long it is planned to run.")] = 14,
    by: Annotated[
        Unit | None,
        typer.Option(help="What to assign. Contexts if there are enough, or else time."),
    ] = None,
    plan: OtherPlan = None,
    holdout: Annotated[
        float | None,
        typer.Option(
            help="After launch, in place of --share: the share to keep on today's auction."
        ),
    ] = None,
    block_hours: Annotated[int, typer.Option(help="The length of a block of time.")] = 4,
    traffic: Annotated[
        float, typer.Option(min=1e-9, max=1, help="The share of all traffic that the servers get.")
    ] = 1.0,
    split_budgets: Annotated[
        bool, typer.Option("--split-budgets", help="Each arm gets its own share of each budget.")
    ] = False,
    force: Annotated[
        bool, typer.Option("--force", help="Write it even if it could show nothing.")
    ] = False,
    home: Home = None,
    as_json: Json = False,
    seed: Seed = 0,
) -> None:
    """Assign traffic to the plan, and say what the pilot can detect and the most it can lose."""
    from ibpa_assets.auction import Plan
    from ibpa_assets.auction.storage import TODAYS_PLAN
    from ibpa_assets.pilot.design import Wishes, require_useful
    from ibpa_assets.pilot.wording import describe_design
    from ibpa_assets.protocol.pilot_file import PilotFile
    from ibpa_assets.warehouse.piloting import pilot_of

    is_holdout, unit = (
        holdout is not None,
        dict[str, Any](by=by and by.value, block_hours=block_hours),
    )
    share = share if holdout is None else 1 - holdout
    wishes = Wishes(share, days, **unit, traffic=traffic, is_holdout=is_holdout, seed=seed)
    published = published_in(home)
    refuse_published(out, published)
    treatment = suited_plan(plan or published.plan_file, published)
    control = Plan.load(published.release / TODAYS_PLAN)
    designed = pilot_of(published, treatment, control, wishes, split_budgets)
    if not force and not is_holdout:
        require_useful(designed.promise, designed.split)
    PilotFile(designed, control).save(out)
    if (day_one := published.advice and published.advice.day_one_uplift or 0) < 0:
        note(
            f"Warning: the advised plan earns {day_one:+.1%} until bids change, and a pilot stops"
            " on a clear loss. Tell advertisers before it starts, with ibpa statement."
        )
    split = designed.split
    if as_json:
        treated = [name for name, each in split.contexts.items() if split.treats(each)]
        facts = {"file": out, "id": designed.id, "plan": designed.treatment, "by": split.by}
        print_json(facts | asdict(designed.promise) | {"treated_contexts": treated})
        return
    print(printable(f"Wrote pilot {designed.id} of plan {treatment.hash} to {out}"))
    print(printable("\n".join(describe_design(designed))))


@pilot.command()
def report(
    file: PilotArgument,
    decisions: Annotated[Path, typer.Option(metavar="DIR", help="The folder of serve --log.")],
    enforce: Annotated[
        bool, typer.Option("--enforce", help="If the verdict is to stop, stop the pilot.")
    ] = False,
    as_json: Json = False,
    seed: Annotated[int, typer.Option(hidden=True)] = 0,
) -> None:
    """The measured uplift, and one word: continue, expand or stop. Read it as often as you like."""
    from ibpa_assets.ingest.decisions.files import decision_files_at
    from ibpa_assets.ingest.decisions.index import index_decisions
    from ibpa_assets.ingest.decisions.pilots import pilot_traffic
    from ibpa_assets.pilot.measuring import measure
    from ibpa_assets.pilot.terms import STOP
    from ibpa_assets.pilot.wording import describe_look
    from ibpa_assets.protocol.pilot_file import PilotFile, stop_pilot

    designed = PilotFile.load(file).pilot
    index = index_decisions(decision_files_at(decisions))
    for remark in index.notes:
        note(remark)
    if (traffic := pilot_traffic(index, designed)) is None:
        others = ", ".join(name for name in index.names["pilot"] if name != designed.id)
        found = f", but only of pilot {others}" if others else ""
        remedy = "Give the log of a server that ran with this file as its --pilot."
        raise InputError(
            f"the log has no decisions of pilot {designed.id}{found}", remedy, decisions
        )
    measured = measure(designed, traffic, time.time())
    look = measured.looks[-1]
    if enforce and look.verdict == STOP:
        stop_pilot(file, look.reason)
        designed = PilotFile.load(file).pilot
    spend = [each._asdict() for each in measured.advertisers]
    if as_json:
        facts = {"pilot": designed.id, "stopped": designed.stopped, **asdict(designed.promise)}
        looks = [each._asdict() for each in measured.looks]
        print_json(looks[-1] | facts | {"looks": looks, "advertisers": spend})
        return
    print(printable("\n".join(describe_look(designed, look))))
    title = "The largest advertisers' spend. Changes are for the same traffic, and are noisy."
    print_table(spend[:_MOST_ADVERTISERS], title=title, columns=_SPEND, formats=_FORMATS)
    print(f"{look.reason}\n{look.verdict}")


@pilot.command()
def stop(
    file: PilotArgument, as_json: Json = False, seed: Annotated[int, typer.Option(hidden=True)] = 0
) -> None:
    """Put every request back on today's auction. Servers that follow the file need no restart."""
    from ibpa_assets.protocol.pilot_file import stop_pilot

    stop_pilot(file, "That was done by hand.")
    if as_json:
        print_json({"file": file, "stopped": True})
    else:
        print(printable(f"Stopped the pilot in {file}. Copy it to any server that has its own."))
