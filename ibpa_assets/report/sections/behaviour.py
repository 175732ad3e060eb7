"""What kind of bidders these are, and how their values were read."""

from __future__ import annotations

import math

from ibpa_assets.estimation.rules import VALUATION_RULES
from ibpa_assets.market.pricing_rules import PRICING_RULES
from ibpa_assets.report.blocks import Group, fold, name, note, number, say, section, table, words
from ibpa_assets.report.figures.behaviour import bid_to_value
from ibpa_assets.report.figures.canvas import pictures
from ibpa_assets.report.formats import change, count, quoted, share, yes_or_no
from ibpa_assets.report.results import Results, Row
from ibpa_assets.robust.stressed_markets import AS_ESTIMATED

_LARGEST = "FROM {table} ORDER BY spend_share DESC, advertiser LIMIT 10"
_REFITTED = (
    "These are not the run’s plans. Each is fitted anew in the model, with no allowance for error"
    " and before budgets, so compare only the two columns."
)


def build(results: Results) -> Group | None:
    """The rule and its reason, bid against value, the largest bidders, and any held out."""
    if not (bidders := results.one("bidding_behaviour")):
        return None
    rule = VALUATION_RULES[bidders["valuation_rule"]]
    matched, held_out = bidders["prices_matched"], results.rows("held_out_advertisers")
    return section(
        "What kind of bidders are these?",
        say(
            f"Today’s auction is taken to be {PRICING_RULES[bidders['pricing']].title}.",
            None if matched is None else f"Replaying it gives {share(matched, 0)} of prices paid.",
            f"Values are read by the {rule.name} rule.",
            rule.description,
            bidders["reason"],
        ),
        say(*_standing(bidders), *correlation_findings(results)),
        say(*_common_factor(bidders)),
        pictures(results, bid_to_value),
        fold(
            "The ten largest advertisers",
            table(
                results.query("advertiser_behaviour", _LARGEST),
                words("Advertiser", "advertiser"),
                number("Bids", "bids", count),
                number("Share of spend", "spend_share", share),
                number("Bids stand", "standing", yes_or_no),
                number("Bid over value", "bid_to_value", lambda ratio: share(ratio, 0)),
                number("Regret", "regret", share),
                source="advertiser_behaviour",
            ),
            note(
                "Regret is what an advertiser could have saved by buying the same clicks with other"
                " bids, as a share of its spend. Only the best-response rule measures it. A low"
                " regret does not prove shading: bids equal to values show none either."
            ),
        ),
        fold(
            "Plans on advertisers that they were not fitted to",
            table(
                held_out,
                name("Mechanism", "mechanism"),
                number("Uplift on the fitted half", "fitted_uplift", change),
                number("Uplift on the other half", "held_out_uplift", change),
                source="held_out_advertisers",
            ),
            note(_REFITTED if held_out else None),
        ),
    )


def _common_factor(bidders: Row) -> list[str]:
    if not (factor := bidders.get("common_factor")):
        return []
    column = bidders["suggested_context"]
    return [
        "An auction’s bidders all see something that the model is not told. It typically moves all"
        f" their values by a factor of {math.exp(factor):.2f}, up or down.",
        "The forecast allows for that.",
        *(
            [f"The column {quoted(column)} would explain much of it as a context."]
            if column
            else []
        ),
    ]


def _standing(bidders: Row) -> list[str]:
    sentences = ["No advertiser is seen to keep its bids from one auction to the next."]
    if bidders["standing_share"]:
        sentences = [
            f"{share(bidders['standing_share'], 0)} of bids stand from auction to auction."
        ]
    if bidders["correlation_measured"]:
        sentences.append("The plan is not credited with knowing any of those advertisers’ values.")
    return sentences


def correlation_findings(results: Results) -> list[str]:
    """That of the bid logs, and beside it the forecast's own wherever the two differ."""
    bidders = results.one("bidding_behaviour")
    own, is_measured = f"{bidders['correlation']:.2f}", bidders["correlation_measured"]
    has_requests = bool(results.setting("decisions"))
    subject = "From the logs of bids alone, the" if has_requests else "The"
    source = ", as measured on the standing bids" if is_measured else " by assumption"
    finding = [f"{subject} correlation of values across segments is {own}{source}."]
    estimated = results.one("joint_stress", scenario=AS_ESTIMATED)
    if estimated and (used := f"{estimated['correlation']:.2f}") != own:
        basis = (
            "once the server’s own logs are counted"
            if has_requests
            else "on average over all bidders, with those whose bids do not stand"
        )
        finding.append(f"The forecast uses {used}, {basis}.")
    return finding
