"""What a finished run prints."""

from __future__ import annotations

from ibpa_assets.cli.common import note, print_json, print_table, printable
from ibpa_assets.mechanisms import GSP_FD, GSP_TUNED, IBPA_MATCHED, IBPA_PUBLISHED
from ibpa_assets.report.answer import answer_of
from ibpa_assets.report.results import Results
from ibpa_assets.report.uplift import uplift_of
from ibpa_assets.warehouse import Connection, Home, fetch_rows, open_published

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


def print_summary(home: Home, as_json: bool, truth: dict[str, float] | None = None) -> None:
    """`truth` has the true uplift over each baseline, which only the demo knows."""
    with open_published(home) as con:
        metrics = fetch_rows(con, "FROM counterfactual_metrics")
        warnings = [row["message"] for row in fetch_rows(con, _WARNINGS)]
        (logs,), (promotion,) = (fetch_rows(con, f"FROM {t}") for t in ("log_summary", "promotion"))
        answer = _answer(con, truth)
    for warning in warnings:
        note(f"Warning: {warning}")
    plan = home.plan if home.plan.exists() else None
    if as_json:
        facts: dict[str, object] = {
            "metrics": metrics,
            "promotion": promotion,
            "warnings": warnings,
        }
        facts |= {"true_uplifts": truth} if truth else {}
        print_json(facts | {"synthetic": logs["synthetic"], "report": home.report, "plan": plan})
        return
    source = "synthetic logs" if logs["synthetic"] else "logs"
    money = f", in {logs['currency']}" if logs["currency"] else ""
    print()
    print_table(
        metrics,
        title=f"Per auction{money}, from {source} of {logs['auctions']:,} auctions",
        columns=_COLUMNS,
        formats=_formats(max(row["total_welfare"] for row in metrics)),
    )
    print(f"\n{answer}")
    if promotion["reason"] not in warnings:
        print(promotion["reason"])
    print(printable(f"\nPlan    {plan or 'none'}\nReport  {home.report}"), flush=True)


def _formats(largest: float) -> dict[str, str]:
    """The same decimals in every column of money, enough for five digits of the largest."""
    decimals = max(4 - int(f"{largest:e}".partition("e")[2]), 0)
    money = ("revenue", "revenue_se", "advertiser_welfare", "total_welfare")
    shares = {"revenue_vs_gsp_fd": "+.1%", "allocation_rate": ".1%"}
    return dict.fromkeys(money, f",.{decimals}f") | shares


def _answer(con: Connection, truth: dict[str, float] | None) -> str:
    results = Results(con)
    lines = [f"{answer_of(results).headline}."]
    for baseline, role in ((results.today, "today's auction"), (GSP_TUNED, "tuned reserves")):
        if (uplift := uplift_of(results, baseline)) is not None:
            doubts = [uplift.interval] if uplift.has_interval else []
            doubts += [f"true value {truth[baseline]:+.1%}"] if truth else []
            line = f"  {IBPA_MATCHED} over {baseline} ({role}): {uplift.estimate:+.1%}"
            lines.append(", ".join([line, *doubts]))
    lines.append(
        f"{IBPA_PUBLISHED} is the published rule, which bidders can game."
        f" {IBPA_MATCHED} is truthful."
    )
    return "\n".join(lines)
