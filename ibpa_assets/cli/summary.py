"""What a finished run prints."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping

from ibpa_assets.auction.mechanisms import (
    GSP_FD,
    GSP_TUNED,
    IBPA_MATCHED,
    IBPA_PUBLISHED,
    IBPA_ROBUST,
    VCG_FEE,
)
from ibpa_assets.cli.common import note, print_json, print_table, printable
from ibpa_assets.report.opening import Opening, opening_of
from ibpa_assets.report.results import Results
from ibpa_assets.report.uplift import uplift_of
from ibpa_assets.warehouse import Home, fetch_rows, open_published

Truth = Mapping[str, float]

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
_COLUMNS = {
    "mechanism": "Mechanism",
    "revenue": "Revenue",
    "revenue_se": "Sim. error",
    "revenue_vs_gsp_fd": f"vs {GSP_FD}",
    "advertiser_welfare": "Adv. welfare",
    "total_welfare": "Total welfare",
    "allocation_rate": "Filled",
}


def print_summary(
    home: Home, as_json: bool, truth: Truth | None = None, robust_truth: Truth | None = None
) -> None:
    """The recommendation, and then the comparison behind it.

    `truth` has the true uplift of `IBPA-matched` over each baseline, and `robust_truth` that of
    `IBPA-robust`. Only the demo knows them.
    """
    with open_published(home) as con:
        results = Results(con)
        metrics = fetch_rows(con, "FROM counterfactual_metrics")
        warnings = [row["message"] for row in fetch_rows(con, _WARNINGS)]
        logs, promotion, opening = results.logs, results.one("promotion"), opening_of(results)
        plans, unit = _plan_figures(results), results.per_auction.capitalize()
        truths = {IBPA_ROBUST: robust_truth, IBPA_MATCHED: truth}
        stated: dict[str, Truth | None] = {VCG_FEE: None} if results.planned == VCG_FEE else {}
        uplifts = _uplift_lines(results, stated | truths)
    for warning in warnings:
        note(f"Warning: {warning}")
    files = {"plan": home.plan if home.plan.exists() else None, "candidate": home.candidate}
    files["today"] = home.today if home.today.exists() else None
    if as_json:
        facts: dict[str, object] = {"recommendation": opening.advice._asdict(), "plans": plans}
        facts |= {"metrics": metrics, "promotion": promotion, "warnings": warnings}
        facts |= {"true_uplifts": truth} if truth else {}
        facts |= {"true_robust_uplifts": robust_truth} if robust_truth else {}
        print_json(facts | {"synthetic": logs["synthetic"], "report": home.report} | files)
        return
    source = "synthetic logs" if logs["synthetic"] else "logs"
    money = f", in {logs['currency']}" if logs["currency"] else ""
    print(f"\n{_advice(opening)}\n")
    print_table(
        metrics,
        title=f"{unit}{money}, from {source} of {logs['auctions']:,} auctions, before budgets",
        columns=_COLUMNS,
        formats=_formats(max(row["total_welfare"] for row in metrics)),
    )
    print("", "In the model:", *uplifts, sep="\n")
    print(f"{IBPA_PUBLISHED} is the published rule, which bidders can game.")
    print(f"{VCG_FEE} is VCG with reserves, and an entry fee that the rivals' bids alone set.")
    if promotion["reason"] not in warnings:
        print(promotion["reason"])
    places = {"Plan": files["plan"] or "none", "Report": home.report}
    if promotion["version"] and promotion["champion_hash"] != promotion["hash"]:
        places["Candidate"] = home.candidate
    width = max(map(len, places)) + 2
    lines = [printable(f"{name:{width}}{place}") for name, place in places.items()]
    print("", *lines, sep="\n", flush=True)


def _advice(opening: Opening) -> str:
    """The report's first screen, in signs that any terminal has."""
    cards = [", ".join([f"  {card.figure} {card.label}", *card.details]) for card in opening.cards]
    paragraphs = [opening.advice.reason, opening.plans, f"Main doubt: {opening.advice.doubt}"]
    wrapped = [textwrap.fill(text, _WIDTH, break_on_hyphens=False) for text in paragraphs if text]
    lines = [f"Recommendation: {opening.headline}.", *cards, *wrapped]
    return printable("\n".join(lines).translate(_PLAIN_SIGNS))


def _plan_figures(results: Results) -> list[dict[str, object]]:
    """The gain and worst case of each main plan after any budgets, with the run's own first."""
    options = filter(None, map(results.evidence.option, results.main_plans))
    return [
        {
            "mechanism": option.mechanism,
            "uplift": option.uplift,
            "worst_uplift": option.worst.uplift if option.worst else None,
        }
        for option in options
    ]


def _formats(largest: float) -> dict[str, str]:
    """The same decimals in every column of money, enough for five digits of the largest."""
    decimals = max(4 - int(f"{largest:e}".partition("e")[2]), 0)
    money = ("revenue", "revenue_se", "advertiser_welfare", "total_welfare")
    shares = {"revenue_vs_gsp_fd": "+.1%", "allocation_rate": ".1%"}
    return dict.fromkeys(money, f",.{decimals}f") | shares


def _uplift_lines(results: Results, truths: Mapping[str, Truth | None]) -> list[str]:
    lines = []
    for mechanism, truth in truths.items():
        for baseline, role in ((results.today, "today's auction"), (GSP_TUNED, "tuned reserves")):
            if (uplift := uplift_of(results, baseline, mechanism)) is None:
                continue
            parts = [f"  {mechanism} over {baseline} ({role}): {uplift.estimate:+.1%}"]
            parts += [uplift.interval] if uplift.has_interval else []
            parts += [f"true value {truth[baseline]:+.1%}"] if truth and baseline in truth else []
            lines.append(", ".join(parts).translate(_PLAIN_SIGNS))
    return lines
