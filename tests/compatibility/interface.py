"""Lists what programs may rely on. It runs unchanged on the released code and on today's."""

import dataclasses
import inspect
from importlib import import_module

from typer.main import get_command

from ibpa_assets.cli.app import build_app
from ibpa_assets.serving.app import create_app
from ibpa_assets.serving.service import Service

# The arrays inside a plan or a curve were documented as internal.
INTERNAL = {"engine", "ladder", "nested", "groups", "totals"}


def python_names(public):
    """`public` maps modules to names. Each name and member gets its parameters, or None."""
    described = {}
    for module, names in public.items():
        for name in names:
            value = getattr(import_module(f"ibpa_assets.{module}".rstrip(".")), name)
            described[f"{module}.{name}"] = parameters(value)
            for member in members(value):
                described[f"{module}.{name}.{member}"] = parameters(getattr(value, member, None))
    return described


def result_members(results):
    """The members of classes that users receive and never import, so their modules may change."""
    described = {}
    for module, names in results.items():
        for name in names.split():
            result = getattr(import_module(f"ibpa_assets.{module}"), name)
            for member in members(result):
                described[f"{name}.{member}"] = parameters(getattr(result, member, None))
    return described


def members(value):
    if not inspect.isclass(value):
        return []
    fields = [f.name for f in dataclasses.fields(value)] if dataclasses.is_dataclass(value) else []
    inherited = {*dir(tuple), *dir(ValueError)}
    names = {*dir(value), *fields} - inherited - INTERNAL
    return sorted(name for name in names if not name.startswith("_"))


def parameters(value):
    """In order, as `name`, with `*` in front if it is keyword-only and `=` behind if optional."""
    if not callable(value):
        return None
    return [
        "*" * (p.kind is p.KEYWORD_ONLY)
        + p.name
        + "=" * (p.default is not p.empty or p.kind in (p.VAR_POSITIONAL, p.VAR_KEYWORD))
        for p in inspect.signature(value).parameters.values()
    ]


def flags(group=None, words=("ibpa",)):
    """Each command's options and arguments."""
    group = group or get_command(build_app())
    listed = {" ".join(words): sorted(flag for option in group.params for flag in option.opts)}
    for name, command in getattr(group, "commands", {}).items():
        listed |= flags(command, (*words, name))
    return listed


def routes(plan):
    app = create_app(Service(plan))
    return sorted(
        f"{method} {route.path}" for route in app.routes for method in getattr(route, "methods", ())
    )


def columns(con):
    query = """SELECT table_name, list(column_name ORDER BY column_index) FROM duckdb_columns()
        WHERE database_name = current_database() AND schema_name = 'main' GROUP BY 1 ORDER BY 1"""
    return dict(con.execute(query).fetchall())


def contents(con):
    """Each table's number of rows."""
    return {
        table: con.execute(f'SELECT count(*) FROM "{table}"').fetchall()[0][0]
        for table in columns(con)
    }


def market_facts(market):
    return {
        "shares": market.segments.probabilities.tolist(),
        "slot_effects": list(map(float, market.slot_effects)),
        "advertisers": [[a.name, float(a.scale), float(a.quality)] for a in market.advertisers],
    }
