"""What a pilot or a holdout has measured."""

from __future__ import annotations

from ibpa_assets.report import formats
from ibpa_assets.report.blocks import Group, fold, note, number, say, section, table, words
from ibpa_assets.report.figures import launch
from ibpa_assets.report.figures.canvas import pictures
from ibpa_assets.report.formats import change, count, yes_or_no
from ibpa_assets.report.results import Results, column


def build(results: Results) -> Group | None:
    if not (looks := results.rows("pilot_results")):
        return None
    pilot, spend = results.one("pilot"), results.rows("pilot_advertisers")
    money = formats.amounts(column(spend, "control_spend"))
    return section(
        f"What has the {'pilot' if pilot['plan'] else 'holdout'} measured?",
        say(f"The verdict is: {looks[-1]['verdict']}.", looks[-1]["reason"]),
        say(pilot["summary"]),
        pictures(results, launch.pilot_uplift),
        note("The 95% intervals hold for all days at once, so the pilot may be read every day."),
        fold(
            "Day by day",
            table(
                looks[::-1],
                words("Up to", "day"),
                number("Requests", "requests", count),
                number("Uplift", "uplift", change),
                number("Low end", "low", change),
                number("High end", "high", change),
                words("Verdict", "verdict"),
                source="pilot_results",
            ),
        ),
        fold(
            "Advertisers’ spend in each arm",
            table(
                spend,
                words("Advertiser", "advertiser"),
                number("Capped", "capped", yes_or_no),
                number(results.money("Control", is_total=True), "control_spend", money),
                number(results.money("Treatment", is_total=True), "treatment_spend", money),
                number("Change", "spend_change", change),
                source="pilot_advertisers",
            ),
            note("Changes are for the same predicted revenue. One advertiser’s is noisy."),
        ),
    )
