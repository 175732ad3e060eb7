"""Where the numbers came from: files, settings, code and runs."""

from __future__ import annotations

from ibpa_assets.report.blocks import (
    Column,
    Group,
    facts,
    fold,
    name,
    number,
    section,
    table,
    words,
)
from ibpa_assets.report.formats import count, yes_or_no
from ibpa_assets.report.results import Results, column


def build(results: Results) -> Group | None:
    traced = results.rows("lineage")

    def distinct(key: str) -> str | None:
        return ", ".join(dict.fromkeys(column(traced, key))) or None

    identity = [
        ("Code version", distinct("code_version")),
        ("Logs fingerprint", distinct("logs_fingerprint")),
        ("Settings fingerprint", distinct("settings_fingerprint")),
        ("Seed", results.one("simulation").get("seed")),
        ("Plan hash", results.one("auction_plan").get("hash")),
        ("Dagster run", distinct("dagster_run_id")),
        (
            "MLflow run of the comparison",
            results.one("counterfactual_metrics").get("mlflow_run_id"),
        ),
    ]
    return section(
        "Where it came from",
        fold("Code, plan and runs", facts(identity, "lineage")),
        _files(results),
        _settings(results),
        _fits(results),
        _checks(results),
    )


def _files(results: Results) -> Group | None:
    return fold(
        "Files",
        table(
            results.rows("source_files"),
            words("File", "file"),
            name("Kind", "kind"),
            number("Rows", "rows", count),
            words("Status", "status"),
            Column("SHA-256 begins", lambda row: row["sha256"][:12], "name"),
            source="source_files",
        ),
    )


def _settings(results: Results) -> Group | None:
    return fold(
        "Settings, with those chosen in bold",
        table(
            sorted(results.rows("run_settings"), key=lambda row: not row["chosen"]),
            name("Setting", "key"),
            words("Value", "value"),
            mark=lambda row: row["chosen"],
            source="run_settings",
        ),
    )


def _fits(results: Results) -> Group | None:
    return fold(
        "Curve fits",
        table(
            results.rows("curve_fits"),
            words("Curve", "curve"),
            number("Advertisers", "advertisers", count),
            name("Solver", "solver"),
            name("Menus", "menus"),
            name("Status", "status"),
            name("MLflow run", "mlflow_run_id"),
            source="curve_fits",
        ),
    )


def _checks(results: Results) -> Group | None:
    return fold(
        "Every check",
        table(
            sorted(results.rows("check_results"), key=lambda row: row["passed"]),
            name("Asset", "asset"),
            number("Passed", "passed", yes_or_no),
            words("Finding", "message"),
            mark=lambda row: not row["passed"],
            source="check_results",
        ),
    )
