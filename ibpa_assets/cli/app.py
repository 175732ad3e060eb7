"""The list of commands, and how failures reach the user."""

from __future__ import annotations

import io
import sys
from collections.abc import Callable, Sequence
from typing import Annotated

import typer

from ibpa_assets.cli import (
    dashboards,
    files,
    floors,
    markets,
    online,
    pilot,
    plans,
    query,
    rehearsal,
    runs,
    scenarios,
    stress,
)
from ibpa_assets.cli.common import printable
from ibpa_assets.core.garbage import collect_garbage_less
from ibpa_assets.errors import InputError

# Each command is a plain function, listed under its heading in `ibpa --help`.
COMMANDS: dict[str, list[Callable[..., None]]] = {
    "From logs": [
        runs.demo,
        files.init,
        files.check,
        runs.run,
        rehearsal.rehearse,
        rehearsal.statement,
        rehearsal.suggest,
        floors.floors,
        query.sql,
        files.export,
        dashboards.ui,
    ],
    "From a market file": [
        markets.curve,
        markets.compare,
        stress.stress,
        markets.audit,
        markets.plan,
    ],
    "With a plan": [online.auction, online.serve, online.menu, online.quote, online.replay],
}


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"ibpa {version('ibpa')}")
        raise typer.Exit()


def _root(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """What a publisher would earn under the Information-Bundling Position Auction."""


def build_app() -> typer.Typer:
    app = typer.Typer(
        callback=_root,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    for heading, commands in COMMANDS.items():
        for command in commands:
            app.command(rich_help_panel=heading)(command)
    app.add_typer(pilot.pilot, name="pilot", rich_help_panel="From logs")
    app.add_typer(plans.plans, name="plans", rich_help_panel="From logs")
    app.add_typer(scenarios.scenarios, name="scenarios", rich_help_panel="From logs")
    return app


def main(arguments: Sequence[str] | None = None) -> None:
    """Run one command and exit: 0 if it worked, 2 on bad input, 1 if the system failed it."""
    if sys.platform == "win32":
        sys.exit("Error: ibpa runs on Linux and macOS. On Windows, install it inside WSL 2.")
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name that the terminal cannot show is no error
        sys.stdout.reconfigure(errors="backslashreplace")
    if arguments is None:  # the process is the command's own
        collect_garbage_less()
    try:
        build_app()(args=arguments, prog_name="ibpa")
    except InputError as error:
        print(f"Error: {printable(str(error))}", file=sys.stderr)
        sys.exit(2)
    except OSError as error:
        print(f"Error: {printable(str(error))}", file=sys.stderr)
        sys.exit(1)
    except RuntimeError as error:
        # DuckDB puts this in the place of a Ctrl-C that arrives during a query.
        if str(error) != "Query interrupted":
            raise
        sys.exit(130)
