"""Invented result tables, shaped like a run's, for cases that no quick run would produce."""

import json
from dataclasses import replace
from datetime import date, timedelta
from html.parser import HTMLParser
from itertools import permutations

import pyarrow as pa

from ibpa_assets.decision import recommend
from ibpa_assets.decision.assumptions import assumptions_of
from ibpa_assets.decision.gains import gain_sources
from ibpa_assets.report.results import Results
from ibpa_assets.warehouse.sql import connect

MATCHED, TODAY, TUNED = "IBPA-matched", "GSP-logged", "GSP-tuned"
ROBUST = "IBPA-robust"
REVENUES = {
    TODAY: 1.0,
    "GSP-FD": 1.05,
    "GSP-ND": 1.1,
    TUNED: 1.2,
    "OPT-SB-FD": 1.15,
    "OPT-SB-ND": 1.25,
    "IBPA": 1.65,
    MATCHED: 1.5,
}
HOSTILE = [
    "<script>alert(1)</script>",
    "x'); drop table bids;--",
    "$x^{$ \\frac",
    "_hidden {table} {{ 7 * 7 }} %s",
    "東京のモバイル|عربي",
    '\x01\u202ereversed & "quoted"',
    "w" * 3000,
]


def invent(revenues=None, *, segments=3, advertisers=4, slots=3, auctions=50_000, width=0.05):
    """`segments` and `advertisers` are counts or names. Each interval is its uplift ± `width`."""
    segments = _names(segments, "segment")
    advertisers = _names(advertisers, "advertiser")
    revenues = REVENUES | (revenues or {})
    return (
        _logs(segments, advertisers, slots, auctions)
        | _comparison(revenues, width)
        | _operation(segments, advertisers, revenues)
        | _sweeps()
        | _bidders(advertisers)
        | _stress(revenues)
        | _budgets(advertisers, revenues)
    )


def advised(revenues=None, *, scalar=None, budgets=False, day_one=0.05, **changes):
    """With the advice of a run. The robust plan gains 20% to 40%, and 15% at worst."""
    revenues = REVENUES | {ROBUST: 1.4, TUNED: 1.1} | (revenues or {})
    tables = invent(revenues)
    tables["auction_plan"][0]["mechanism"] = ROBUST
    tables["hedge"] = _rows("level spread scalar reason", (0.8, 0.0, scalar, "It forgoes least."))
    tables["incentive_audit"].append(tables["incentive_audit"][0] | {"mechanism": ROBUST})
    tuned = [row for row in tables["stress_test"] if row["mechanism"] == TUNED]
    gain = revenues[ROBUST] - 1
    tables["stress_test"] += [row | {"mechanism": ROBUST, "uplift": gain} for row in tuned]
    tables["uplift_intervals"] = []
    kept = 0.4 if budgets else 1
    if budgets:
        capped = [row for row in tables["budget_outcomes"] if row["scenario"] == "60% capped"]
        tables["budget_outcomes"] += [row | {"scenario": "given"} for row in capped]
    scenarios = ("as estimated", "open", 0, 1), ("correlation 1", "open", 1, 0.5)
    scenarios += (("correlation 0.90, values times 0.75, 20% fewer bidders", "joint", 0.9, 0.375),)
    tables["joint_stress"] = _rows(
        "scenario kind mechanism valuation_rule correlation uplift lying_gain lying_loss",
        *(
            (scenario, kind, name, None, correlation, kept * part * (revenues[name] - 1), 0.0, 0.0)
            for scenario, kind, correlation, part in scenarios
            for name in (ROBUST, TUNED)
        ),
    )
    tables["rehearsal"] = [
        row | {"mechanism": ROBUST, "low_uplift": day_one, "uplift": day_one}
        for row in rehearsed(["a"], ["b"])["rehearsal"][:1]
    ]
    tables |= changes
    evidence = replace(results_of(tables).evidence, rule=None)
    advice = recommend(evidence)
    option = evidence.option(ROBUST if advice.mechanism == TODAY else advice.mechanism)
    tables["auction_plan"][0]["mechanism"] = option.mechanism
    return tables | {
        "recommendation": [advice._asdict()],
        "assumptions": [row._asdict() for row in assumptions_of(evidence, option, 0.97)],
        "gain_sources": [row._asdict() for row in gain_sources(evidence, option)],
    }


def database(tables):
    con = connect()
    for name, rows in tables.items():
        if rows:
            con.from_arrow(pa.Table.from_pylist(rows)).create(name)
    return con


def results_of(tables):
    return Results(database(tables))


def row_of(rows, **equal):
    (row,) = (row for row in rows if equal.items() <= row.items())
    return row


class Page(HTMLParser):
    """A page's tags and its visible text."""

    def __init__(self, html):
        super().__init__()
        self.tags, self._pieces = [], []
        self.feed(html)
        self.text = " ".join(" ".join(self._pieces).split())

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        if self.lasttag not in ("style", "title"):
            self._pieces.append(data)

    def values(self, attribute, *of_tags):
        tags = [own for tag, own in self.tags if tag in of_tags or not of_tags]
        return [own[attribute] for own in tags if attribute in own]


def _names(given, kind):
    return [f"{kind}-{i}" for i in range(given)] if isinstance(given, int) else given


def _rows(columns, *rows):
    return [dict(zip(columns.split(), row, strict=True)) for row in rows]


def _logs(segments, advertisers, slots, auctions):
    first, size = date(2025, 5, 17), len(segments)
    days = [first + timedelta(day) for day in range(14)]
    each, places = auctions // size, range(1, slots + 1)
    return {
        "log_summary": _rows(
            "auctions bids segments advertisers first_day last_day impressions clicks currency"
            " rejected_rows synthetic most_slots",
            (
                auctions,
                4 * auctions,
                size,
                len(advertisers),
                first,
                days[-1],
                9000,
                180,
                "USD",
                1,
                False,
                slots,
            ),
        ),
        "daily_volume": _rows("day auctions", *((day, 100 + day.day) for day in days)),
        "bid_summary": _rows("mean_bid mean_quality", (5.31, 0.0096)),
        **{
            f"{unit}_summary": _rows(
                f"{unit} bids mean_bid mean_quality",
                *((name, 50 + i, 1.0 + i, 0.01 + i % 7 / 1e3) for i, name in enumerate(names)),
            )
            for unit, names in (("advertiser", advertisers), ("segment", segments))
        },
        "segment_probabilities": _rows(
            "segment probability auctions", *((name, 1 / size, each) for name in segments)
        ),
        "bidder_counts": _rows("bidders probability", (2, 0.5), (6, 0.5)),
        "slot_counts": _rows("slots probability", *((slot, 1 / slots) for slot in places)),
        "slot_effects": _rows(
            "slot effect impressions ctr tied measured",
            *((slot, 1 / slot, 3000, 0.03 / slot**0.8, False, True) for slot in places),
        ),
        "quality_distribution": _rows("lower upper mass", (0.0, 0.01, 0.6), (0.01, 0.03, 0.4)),
        "valuation_distributions": _rows(
            "segment lower upper mass",
            *((name, 0.0, 2.0 + i, 0.7) for i, name in enumerate(segments)),
            *((name, 3.0 + i, 3.0 + i, 0.3) for i, name in enumerate(segments)),
        ),
        "valuation_fits": _rows(
            "segment bids mean median extrapolated_share",
            *(
                (name, 900 - i, 1.6 + 0.65 * i, 1.4 + 0.7 * i, 0.0)
                for i, name in enumerate(segments)
            ),
        ),
        "advertiser_priors": _rows(
            "advertiser prior scale share bids",
            *((name, name[:12], 1.0 + i, 0.1, 50 + i) for i, name in enumerate(advertisers)),
        ),
        "revenue_curves": _rows(
            "advertiser caps q revenue",
            *(
                (name, caps, q, (1 + i) * q * (2 - q))
                for i, name in enumerate(advertisers)
                for caps in ("average", "matched")
                for q in (0.0, 0.5, 1.0)
            ),
        ),
        "rejected_rows": _rows("file line reason", (segments[0], 7, f"bid {segments[0]}")),
        "input_rules": _rows(
            "rows dropped description file line", (12, True, "Zero bids.", "a/bids.csv", 3)
        ),
        "run_settings": _rows("key value chosen", ("segment_by", json.dumps(segments[:7]), True)),
    }


def _comparison(revenues, width):
    def over(mechanism, baseline):
        return revenues[mechanism] / revenues[baseline] - 1 if revenues[baseline] else None

    def moved(value, by):
        return None if value is None else value + by

    pairs = [(*pair, over(*pair)) for pair in permutations(revenues, 2)]
    shifts = (("correlation", "0", 0), ("correlation", "0.5", -0.1))
    shifts += (("valuation_rule", "intervals", 0), ("valuation_rule", "lowest", 0.04))
    return {
        "simulation": _rows(
            "auctions equilibrium slots today seed", (10**6, "highest", None, TODAY, 0)
        ),
        "counterfactual_metrics": _rows(
            "mechanism revenue revenue_se advertiser_welfare total_welfare allocation_rate clicks"
            " withheld_share revenue_vs_gsp_fd advertiser_welfare_vs_gsp_fd"
            " total_welfare_vs_gsp_fd allocation_rate_vs_gsp_fd",
            *(
                (
                    name,
                    own,
                    0.002,
                    2 - own,
                    2.0,
                    0.6,
                    0.03,
                    0.02,
                    over(name, "GSP-FD"),
                    -0.25,
                    0.0,
                    0.19,
                )
                for name, own in revenues.items()
            ),
        ),
        "uplifts": _rows("mechanism baseline uplift uplift_se", *((*p, 0.001) for p in pairs)),
        "uplift_intervals": _rows(
            "mechanism baseline uplift lower upper level simulation_se replicates resampled",
            *(
                (*pair, moved(pair[2], -width), moved(pair[2], width), 0.9, 0.001, 20, "days")
                for pair in pairs
                if pair[1] in (TODAY, TUNED)
            ),
        ),
        "sensitivity": _rows(
            "assumption setting is_base mechanism baseline uplift",
            *(
                (assumption, setting, not by, MATCHED, base, moved(over(MATCHED, base), by))
                for assumption, setting, by in shifts
                for base in (TODAY, TUNED)
            ),
        ),
        "top_bid_dependence": _rows(
            "mechanism threshold share", (MATCHED, 40.0, 0.02), (TODAY, 40.0, 0.01)
        ),
        "ex_ante_bound": _rows("mechanism bound share menus", (MATCHED, 2.0, 0.75, "additive")),
    }


def _operation(segments, advertisers, revenues):
    ahead = revenues[MATCHED] / revenues["OPT-SB-ND"] - 1
    changes = (
        "mechanism spend_before spend_after spend_change clicks_before clicks_after clicks_change"
        " utility_before utility_after utility_change"
    )
    rise, fall = (1.0, 2.0, 1.0), (1.0, 0.75, -0.25)
    return {
        "auction_plan": _rows(
            "mechanism billing hash best_scalar uplift_over_scalar uplift_over_scalar_se"
            " scalar_wins",
            (MATCHED, "proportional", "ab" * 32, "OPT-SB-ND", ahead, 0.001, ahead < -0.002),
        ),
        **{
            f"{unit}_changes": _rows(
                f"{unit} {changes}",
                *(
                    (name, MATCHED, *((*fall, *fall, *rise) if i % 3 else (*rise, *rise, *fall)))
                    for i, name in enumerate(names)
                ),
            )
            for unit, names in (("advertiser", advertisers), ("segment", segments))
        },
        "backtest": _rows(
            "segment measure logged logged_se simulated gap passed",
            *(
                (name, "revenue", 1.0 + i, 0.02, 1.02 * (1 + i), 0.02, True)
                for i, name in enumerate([None, *segments])
            ),
        ),
        "incentive_audit": _rows(
            "mechanism scenario truthful types mean_gain mean_gain_se mean_gain_sampling_se"
            " worst_gain worst_gain_se revenue_lost revenue_lost_se losing_share withheld_share",
            (MATCHED, "assumed", True, 128, 0, 0.001, 0.001, 0.001, 0.002, 0.0, 0.001, 0.0, 0.02),
            (
                MATCHED,
                "fixed roster",
                False,
                128,
                0.04,
                0.005,
                0.01,
                0.2,
                0.01,
                0.03,
                0.01,
                0.0,
                0.02,
            ),
            ("IBPA", "assumed", False, 128, 0.27, 0.01, 0.02, 0.9, 0.02, 0.19, 0.01, 0.1, 0.01),
        ),
        "check_results": _rows(
            "asset passed message",
            ("backtest", True, "Revenue is off by 2%."),
            ("incentive_audit", True, "No gain from lying."),
        ),
        "clearing_prices": _rows(
            "segment clearing_price relative_price sold_share",
            *((name, 0.01 * (1 + i), 0.5 * (1 + i), 0.9) for i, name in enumerate(segments)),
        ),
        "gsp_reserves": _rows("segment reserve_per_click", *((name, 2.0) for name in segments)),
        "drift": _rows(
            "segment share_before share_now mean_before mean_now value_distance",
            *((name, 0.3, 0.4, 1.0 + i, 1.1 + i, 0.05) for i, name in enumerate(segments)),
        ),
    }


def _bidders(advertisers):
    return {
        "bidding_behaviour": _rows(
            "valuation_rule pricing reason envy_free_share standing_share correlation"
            " correlation_measured prices_matched",
            ("best-response", "gsp", "Bids are sealed.", 0.5, 0.0, 0.0, False, 0.99),
        ),
        "advertiser_behaviour": _rows(
            "advertiser bids spend_share standing bid_to_value regret",
            *((name, 100, 1 / len(advertisers), False, 0.7, 0.001) for name in advertisers),
        ),
        "bid_to_value": _rows(
            "bid value low high", *((x, 1.5 * x, 1.2 * x, 2.0 * x) for x in (0.5, 1.0, 2.0))
        ),
    }


def after_launch():
    """What the report adds once there are decision logs."""
    days = [(date(2025, 6, 1 + i), "abc", 900, 1.0 - i / 5, 1.0, -i / 5, i > 1) for i in range(3)]
    looks = [
        (day[0], n, 1000 * n, 0.1, -0.2, 0.3, "continue", "No telling.")
        for n, day in enumerate(days, 1)
    ]
    return {
        "realised_revenue": _rows("day plan requests revenue forecast gap falls_short", *days),
        "pilot_results": _rows("day days requests uplift low high verdict reason", *looks),
        "pilot": _rows("plan forecast_low forecast_high summary", ("abc", 0.0, 0.2, "It runs.")),
    }


def rehearsed(segments, advertisers):
    """The run's plan loses on day one, and falls far short of its forecast in the first segment."""
    finding = f"They part most in {segments[0]!r}."
    columns = "mechanism bids auctions revenue uplift uplift_se auction_se filled low_uplift"
    columns += (
        " high_uplift allocation_rate break_even_rise held_out_uplift forecast verdict finding"
    )
    figures = 0.01, 0.01, 0.9, -0.4, 0.1, 0.8
    return {
        "rehearsal": _rows(
            columns,
            (MATCHED, "as logged", 5000, 0.8, -0.2, *figures, 0.15, None, None, None, None),
            (MATCHED, "values", 5000, 1.1, 0.1, *figures, None, None, 0.5, "contradicted", finding),
        ),
        "rehearsal_segments": _rows(
            "mechanism bids segment auctions share uplift forecast",
            *(
                (MATCHED, "values", name, 100, 1 / len(segments), i / 5 - 0.5, 0.5)
                for i, name in enumerate(segments)
            ),
        ),
        "advertiser_outlook": _rows(
            "advertiser bids daily_spend daily_clicks spend_change clicks_change",
            *((name, "today", 100.0, 40.0, 0.0, 0.0) for name in advertisers),
            *((name, "as logged", 80.0, 18.0, -0.2, -0.55) for name in advertisers),
            *((name, "values", 110.0, 39.0, 0.1, -0.02) for name in advertisers),
        ),
    }


def _stress(revenues):
    """The exact plan loses 60% of its revenue where values are 70% of those estimated."""
    scenarios = (
        ("values times 0.7", "values", 0.7, 0.4),
        ("as estimated", "values", 1.0, 1.0),
        ("values times 1.25", "values", 1.25, 0.9),
        ("fewer bidders", "participation", None, 1.05),
    )
    rows = []
    for scenario, kind, factor, kept in scenarios:
        for name in (MATCHED, "OPT-SB-FD", "OPT-SB-ND", TUNED, TODAY):
            revenue = revenues[name] * (kept if name == MATCHED else 1)
            uplift = revenue / revenues[TODAY] - 1 if revenues[TODAY] else None
            rows.append(
                (scenario, kind, factor, True, name, revenue * (factor or 1), uplift, 0.004)
            )
    columns = "scenario kind value_factor within_doubt mechanism revenue uplift uplift_se"
    return {
        "stress_test": _rows(columns, *rows),
        "hedge_candidates": _rows(
            "scalar uplift worst_uplift chosen",
            (None, 0.5, -0.4, False),
            (None, 0.4, 0.2, True),
            ("OPT-SB-FD", 0.15, 0.1, False),
        ),
    }


def _budgets(advertisers, revenues):
    """Each gain falls in proportion to the capped share, and clicks by a tenth of it."""

    def outcomes(names):
        return _rows(
            "scenario mechanism revenue uplift clicks_change capped_share converged missed_share"
            " start_gap",
            *(
                (scenario, name, 1 + gain, gain, -capped / 10, capped, True, 0.003, 0.001)
                for scenario, capped in (
                    ("none capped", 0.0),
                    ("60% capped", 0.6),
                    ("all capped", 1.0),
                )
                for name in names
                for gain in [(1 - capped) * (revenues.get(name, 1) / (revenues[TODAY] or 1) - 1)]
            ),
        )

    return {
        "budget_outcomes": outcomes(revenues),
        "open_auction_outcomes": outcomes(["no reserves"]),
        "advertiser_spend": _rows(
            "advertiser daily_spend active_share looks_capped",
            *((name, 500.0, 1.0, False) for name in advertisers),
        ),
    }


def _sweeps():
    figures = "attributes blocks mechanism revenue revenue_se advertiser_welfare"
    steps = (("none", 0, 1, 0.6), ("device", 1, 2, 0.66), ("device, age", 2, 3, 0.55))
    return {
        "disclosure_sweep": _rows(
            f"disclosure {figures} best",
            *((*s[:3], m, s[3], 0.002, 0.5, s[1] == 1) for s in steps for m in ("GSP", "OPT-SB")),
        ),
        "information_sweep": _rows(
            f"information {figures}",
            *((*step[:3], "GSP", step[3], 0.002, 0.5) for step in steps),
            *((*step[:3], MATCHED, 1.2 + 0.15 * step[1], 0.002, 0.5) for step in steps),
        ),
        "welfare_frontier": _rows(
            "utility_weight revenue revenue_se advertiser_welfare allocation_rate",
            (0.0, 1.5, 0.002, 0.5, 0.6),
            (0.5, 1.3, 0.002, 1.1, 0.8),
            (1.0, 0.6, 0.002, 1.9, 1.0),
        ),
        "correlation_sweep": _rows(
            "correlation fitted_correlation uplift uplift_over_tuned uplift_over_opt_sb"
            " misfit_cost misfit_uplift",
            (0.0, 0.0, 0.5, 0.25, 0.3, 0.0, 0.5),
            (0.5, 0.0, 0.4, 0.15, 0.2, 0.02, 0.37),
        ),
    }


def in_contexts(names):
    """The plan runs in every second context, and today's auction in the others."""
    columns = "context auctions value_level level_error bidders mechanism uplift uplift_se"
    ways = [(MATCHED, 0.4, 0.05), ("GSP-logged", 0.0, 0.0)]
    rows = (
        (name, 1000 // (i + 1), 1.0 + i, 0.1, 5.0, *ways[i % 2], 1 / len(names))
        for i, name in enumerate(names)
    )
    return {"contexts": _rows(f"{columns} revenue_share", *rows)}
