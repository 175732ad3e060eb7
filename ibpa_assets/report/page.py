"""The page: alerts, the recommendation, and the sections behind it."""

from __future__ import annotations

from functools import cache
from pathlib import PurePosixPath

from jinja2 import Environment, PackageLoader, StrictUndefined, Template

from ibpa_assets.report import formats
from ibpa_assets.report.alerts import alerts_of, doubts_of
from ibpa_assets.report.blocks import Picture
from ibpa_assets.report.figures import stress
from ibpa_assets.report.figures.canvas import pictures
from ibpa_assets.report.opening import next_command, opening_of
from ibpa_assets.report.results import Results, Row
from ibpa_assets.report.sections import SECTIONS
from ibpa_assets.warehouse.sql import Connection


def render_report(con: Connection) -> str:
    """One HTML page that fetches nothing and runs no script. It omits what has no table."""
    results = Results(con)
    return template("page.html").render(
        scope=_scope(results.logs),
        synthetic=results.logs.get("synthetic"),
        alerts=alerts_of(results),
        opening=opening_of(results),
        next_step=next_command(results, PurePosixPath()),
        picture=_picture(results),
        doubts=doubts_of(results),
        sections={key: built for key, build in SECTIONS.items() if (built := build(results))},
    )


def _picture(results: Results) -> Picture | None:
    """The one chart of the first screen, where a change is advised."""
    is_advised = results.advice.mechanism == results.lead
    drawn = pictures(results, stress.outlook) if is_advised else None
    return drawn.pictures[0] if drawn else None


def _scope(logs: Row) -> str:
    if not logs:
        return ""
    found = [formats.counted(logs[f"{noun}s"], noun) for noun in ("auction", "segment")]
    if logs["first_day"]:
        days = dict.fromkeys(str(logs[key]) for key in ("first_day", "last_day"))
        found.append(" to ".join(days))
    return " · ".join(found)


@cache
def template(name: str) -> Template:
    environment = Environment(
        loader=PackageLoader(__package__, "templates"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["printable"] = formats.printable
    return environment.get_template(name)
