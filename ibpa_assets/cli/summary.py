"""What a finished run prints."""

from __future__ import annotations

from ibpa_assets.cli.common import note, print_json, print_table, printable
from ibpa_assets.report.answer import answer_of
from ibpa_assets.report.results import Results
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
    "revenue_se": "± s.e.",
    "revenue_vs_gsp_fd": "vs GSP-FD",
    "advertiser_welfare": "Adv. welfare",
    "total_welfare": "Total welfare",
    "allocation_rate": "Filled",
}


def print_summary(home: Home, as_json: bool) -> None:
    with open_published(home) as con:
        metrics = fetch_rows(con, "FROM counterfactual_metrics")
        warnings = [row["message"] for row in fetch_rows(con, _WARNINGS)]
        (logs,), (promotion,) = (fetch_rows(con, f"FROM {t}") for t in ("log_summary", "promotion"))
        answer = _answer(con)
    for warning in warnings:
        note(f"Warning: {warning}")
    plan = home.plan if home.plan.exists() else None
    if as_json:
        facts = {"metrics": metrics, "promotion": promotion, "warnings": warnings}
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


def _answer(con: Connection) -> str:
    (today,) = fetch_rows(con, "SELECT today FROM simulation")
    rows = fetch_rows(con, "SELECT baseline, uplift FROM uplifts WHERE mechanism = 'IBPA-matched'")
    uplift = {r["baseline"]: "n/a" if r["uplift"] is None else f"{r['uplift']:+.1%}" for r in rows}
    return (
        f"{answer_of(Results(con)).headline}.\n"
        f"IBPA-matched earns {uplift[today['today']]} against today's auction"
        f" ({today['today']}) and {uplift['GSP-tuned']} against GSP-tuned.\n"
        "IBPA is the rule as published, which bidders can game; IBPA-matched is the truthful one.\n"
        "The table's errors are the simulation's alone; the report has the estimates' intervals."
    )
