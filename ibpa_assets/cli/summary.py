"""What a finished run prints."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping

from ibpa_assets.cli.common import note, print_json, printable
from ibpa_assets.report.opening import Opening, next_command, opening_of
from ibpa_assets.report.results import Results
from ibpa_assets.warehouse import Home, fetch_rows, open_published

_WIDTH = 100
_PLAIN_SIGNS = str.maketrans({"−": "-", "’": "'", "“": '"', "”": '"'})
_WARNINGS = """
    SELECT message FROM (
        SELECT asset, message FROM run_notes WHERE level = 'warning'
        UNION ALL
        SELECT asset, message FROM check_results WHERE NOT passed
    ) JOIN pipeline_steps USING (asset)
    GROUP BY message
    ORDER BY min(position), message
"""


def print_summary(
    home: Home, as_json: bool, truths: Mapping[str, object] | None = None, truth: str | None = None
) -> None:
    """The report's first screen, and where the files are. Warnings go to standard error.

    Only the demo knows the `truth`, which is a sentence, and the `truths` that join the JSON.
    """
    with open_published(home) as con:
        results = Results(con)
        metrics = fetch_rows(con, "FROM counterfactual_metrics")
        warnings = [row["message"] for row in fetch_rows(con, _WARNINGS)]
        promotion, opening = results.one("promotion"), opening_of(results)
        plans, is_synthetic = _plan_figures(results), results.logs["synthetic"]
        assumptions, (purpose, command) = (
            results.rows("assumptions"),
            next_command(results, home.root),
        )
    for warning in warnings:
        note(f"Warning: {warning}")
    files = {"plan": home.plan if home.plan.exists() else None, "candidate": home.candidate}
    files["today"] = home.today if home.today.exists() else None
    if as_json:
        facts: dict[str, object] = {"recommendation": opening.advice._asdict(), "plans": plans}
        facts |= {"assumptions": assumptions, "metrics": metrics, "promotion": promotion}
        facts |= {"warnings": warnings, **(truths or {})}
        print_json(facts | {"synthetic": is_synthetic, "report": home.report} | files)
        return
    lines = _first_screen(opening) + _wrapped(truth or "")
    lines += [promotion["reason"]] if promotion["reason"] not in warnings else []
    places = {"Plan": files["plan"] or "none", "Report": home.report}
    if promotion["version"] and promotion["champion_hash"] != promotion["hash"]:
        places["Candidate"] = home.candidate
    width = max(map(len, places)) + 2
    lines += [f"{name:{width}}{place}" for name, place in places.items()]
    lines.append(f"Next: {purpose.lower()}: {command}")
    print(*map(printable, lines), sep="\n", flush=True)


def _first_screen(opening: Opening) -> list[str]:
    """In signs that any terminal has. Of an assumption there is room for the first sentence."""
    lines = _wrapped(opening.term or "") + _wrapped(f"Recommendation: {opening.headline}.")
    for card in opening.cards:
        lines += _wrapped(", ".join([f"{card.label}: {card.figure}", *card.details]), "  ")
    lines += _wrapped(opening.money or "", "  ")
    for paragraph in opening.paragraphs:
        lines += _wrapped(paragraph)
    if assumed := [row["assumed"].partition(". ")[0].rstrip(".") for row in opening.assumptions]:
        lines += _wrapped(f"It assumes: {'. '.join(assumed)}.")
    return lines


def _wrapped(text: str, indent: str = "") -> list[str]:
    wrapper = textwrap.TextWrapper(_WIDTH, indent, 2 * indent, break_on_hyphens=False)
    return wrapper.wrap(text.translate(_PLAIN_SIGNS))


def _plan_figures(results: Results) -> list[dict[str, object]]:
    """The gain and worst case of each main plan after any budgets, with the run's own first."""
    options = filter(None, map(results.evidence.option, results.main_plans))
    return [
        {
            "mechanism": option.mechanism,
            "low_uplift": option.span.low if option.span else None,
            "high_uplift": option.span.high if option.span else None,
            "uplift": option.uplift,
            "worst_uplift": option.worst.uplift if option.worst else None,
        }
        for option in options
    ]
