"""What someone with one minute reads, in the report and the terminal.

Each number stands once, with its unit. The names of mechanisms and scenarios belong further down.
"""

from __future__ import annotations

import re
import shlex
from dataclasses import dataclass
from pathlib import PurePath
from typing import NamedTuple

from ibpa_assets.auction.mechanisms import MECHANISM_TABLE
from ibpa_assets.budgets.cases import GIVEN, UNCAPPED, is_autobidding, is_capped_share
from ibpa_assets.decision import Action, Recommendation
from ibpa_assets.decision.doubts import fault_in
from ibpa_assets.decision.evidence import AS_SENT, BEFORE_BUDGETS, DAY_ONE, LOW_END, REHEARSED
from ibpa_assets.decision.gains import advertiser_loss
from ibpa_assets.report.basis import SERVED_TRAFFIC, before_budgets, traffic
from ibpa_assets.report.formats import (
    amount,
    change,
    more_or_less,
    rough_change,
    rough_share,
    signed,
)
from ibpa_assets.report.results import Results, Row
from ibpa_assets.report.sections.launch import launch_findings
from ibpa_assets.robust.joint import JOINT
from ibpa_assets.robust.joint_scores import QUANTILE
from ibpa_assets.robust.stressed_markets import AS_ESTIMATED

_ACTIONS = {
    Action.KEEP: "Keep today’s auction",
    Action.TUNE: "Tune today’s reserves",
    Action.SCALAR: "Run a scalar plan",
    Action.PILOT: "Pilot IBPA",
    Action.DATA: "Get better data before changing the auction",
}
_TERMS = {
    Action.TUNE: "A reserve is the least that an ad must pay.",
    Action.SCALAR: (
        "A scalar plan is an auction that takes one bid from each advertiser, as now, and sets"
        " each its own least price."
    ),
    Action.PILOT: (
        "IBPA is an auction that keeps the audience segment private, and takes a bid for every"
        " segment."
    ),
}
_MOST_ASSUMPTIONS, _MATTERS = 3, 0.005
_NONE_WORSE = "no scenario tried is worse"
_SCENARIOS = {
    GIVEN: _NONE_WORSE,
    AS_ESTIMATED: _NONE_WORSE,
    "valuation rule bids": "if bidders already bid their full values",
    "valuation rule best-response": "if bidders answer only the rivals that they expect",
    "valuation rule half the shading": "if bidders hold back half as much as estimated",
    "valuation rule lowest": "if today’s bidders compete as little as they can",
    "valuation rule highest": "if today’s bidders compete as hard as they can",
    "each advertiser misjudged": "if each advertiser’s values are misjudged",
    "paced bids": "if some advertisers lower all their bids",
    "more correlation": "if values move together more across segments",
    "less correlation": "if values move together less across segments",
    "fewer bidders": "with fewer bidders",
    "largest advertiser gone": "if the largest advertiser leaves",
    DAY_ONE: "on day one",
    f"{DAY_ONE}, held out": "on day one, on auctions that did not choose the reserves",
    f"{DAY_ONE}, low end": "on day one, if each advertiser’s bids move as one across segments",
    REHEARSED: "on the logged auctions, once bids have adjusted",
    f"{REHEARSED}, held out": "on auctions that did not choose the reserves",
    f"{REHEARSED}, low end": "if each advertiser’s values move as one across segments",
    AS_SENT: "at the bids as they are sent",
    f"{AS_SENT}, held out": "on requests that did not choose the reserves",
    f"{AS_SENT}, low end": "if bids changed with the season, and not with the auction",
    "newcomers": "if newcomers replace some advertisers",
    "new names": "if the advertisers who gain by it bid under new names",
    UNCAPPED: "if budgets are lifted",
    BEFORE_BUDGETS: "if budgets are lifted and an estimate is wrong",
}


class Card(NamedTuple):
    """One large figure, with what it is and what goes with it. `tone` is "gain" or "loss"."""

    label: str
    figure: str
    details: list[str]
    tone: str


@dataclass(frozen=True)
class Opening:
    """The first screen.

    Attributes:
        term: Explains the word for the action, before the headline uses it.
        paragraphs: The reason where no change is advised, what a launch has earned, and any fault.
        money: What the amounts are in, and of what traffic.
        assumptions: Rows of that table.
    """

    advice: Recommendation
    term: str | None
    headline: str
    cards: list[Card]
    paragraphs: list[str]
    money: str | None
    assumptions: list[Row]


def opening_of(results: Results) -> Opening:
    advice, evidence = results.advice, results.evidence
    paragraphs = [" ".join(launch_findings(results))]
    if advice.action in (Action.KEEP, Action.DATA):
        paragraphs += [advice.reason, f"Main doubt: {advice.doubt}"]
        term = next(
            (_TERMS[k] for k in (Action.PILOT, Action.SCALAR) if k.noun in advice.reason), None
        )
        headline = _ACTIONS[Action(advice.action)]
        return Opening(advice, term, headline, [], list(filter(None, paragraphs)), None, [])

    kind = evidence.action_of(advice.mechanism)
    action = "Pilot a scalar plan" if kind != advice.action else _ACTIONS[kind]
    assumptions = results.rows("assumptions", mechanism=advice.mechanism)
    if not assumptions or fault_in(evidence, evidence.option(advice.mechanism)):
        paragraphs.append(f"Main doubt: {advice.doubt}")
    weighty = [row for row in assumptions if row["high_uplift"] - row["low_uplift"] >= _MATTERS]
    cards = _gain_card(results), _day_one_card(results), _worst_card(results)
    return Opening(
        advice,
        _TERMS[kind],
        f"{action}, {_promise(results)}",
        list(filter(None, [*cards, _advertisers_card(results)])),
        list(filter(None, paragraphs)),
        _on_the_money(results),
        weighty[:_MOST_ASSUMPTIONS],
    )


def next_command(results: Results, home: PurePath) -> tuple[str, str]:
    """What to do next, and the command for it."""
    advice, promotion = results.advice, results.one("promotion")

    at_home = f"--home {shlex.quote(str(home))}"

    def query(table: str) -> str:
        return f'ibpa sql "FROM {table}" {at_home}'

    if results.one("pilot").get("running"):
        return "See what has been measured", query("pilot_results")
    if advice.action in (Action.KEEP, Action.DATA):
        return "See which data would change this", query("assumptions")
    if advice.action == Action.TUNE:
        return "Export the reserves", f"ibpa floors --out floors.csv {at_home}"
    if advice.mechanism != results.planned:
        return "Write that plan", f"ibpa run --rule {MECHANISM_TABLE[advice.mechanism].rule}"
    if results.evidence.is_launched:
        return "See what each advertiser would pay", query("advertiser_outlook")
    command = f"ibpa pilot design --out pilot.json {at_home}"
    if promotion.get("champion_hash") != promotion.get("hash"):
        command += f" --plan {shlex.quote(str(home / 'candidate.ibpa'))}"
    return "Design a pilot", command


def scenario_in_words(scenario: str, results: Results) -> str:
    """For a reader who has seen no stress test."""
    name = scenario.removeprefix(f"{GIVEN}, ")
    if results.rows("joint_stress", scenario=scenario, kind=JOINT):
        return f"when errors come together ({QUANTILE:.0%} of such scenarios are worse)"
    if match := re.fullmatch(r"values times ([\d.]+)", name):
        error = more_or_less(float(match[1]) - 1, "higher", "lower")
        return f"if values are {error} than estimated"
    if is_autobidding(name):
        return "if most spend follows a target return"
    if is_capped_share(name) and name != UNCAPPED:
        return f"if {'all' if name.startswith('all') else 'some'} spend is capped by budgets"
    return _SCENARIOS.get(name, "if an assumption is wrong")


def _promise(results: Results) -> str:
    """Results of an earlier release have no range."""
    low, high = results.advice.low_uplift, results.advice.high_uplift
    gain = f"for about {rough_share(results.advice.uplift)} more revenue"
    if low is not None and high is not None:
        gain = f"for {' to '.join(dict.fromkeys([change(low, 0), change(high, 0)]))} in revenue"
    budgets = "with your budgets" if results.evidence.has_budgets else "if no budgets limit spend"
    return f"{gain} {budgets}"


def _gain_card(results: Results) -> Card | None:
    advice = results.advice
    ends = [advice.uplift] if advice.low_uplift is None else [advice.low_uplift, advice.high_uplift]
    if advice.daily_revenue is None:
        return None
    figure = " to ".join(dict.fromkeys(signed(advice.daily(end) or 0.0, _rounded) for end in ends))
    label = "At the bids as sent" if results.evidence.is_launched else "Once bidders have adjusted"
    details = [f"on {_rounded(advice.daily_revenue)}{_a_day(results)} today"]
    return Card(label, figure + _a_day(results), details, "gain")


def _day_one_card(results: Results) -> Card | None:
    if (uplift := results.advice.day_one_uplift) is None or results.evidence.is_launched:
        return None
    details = [*_in_money(results, uplift), "before anyone changes a bid"]
    return Card("On day one", rough_change(uplift), details, _tone(uplift))


def _worst_card(results: Results) -> Card:
    """Where it is a figure that stands already, it points to that."""
    advice, uplift = results.advice, results.advice.worst_uplift
    scenario, left_out = advice.worst_scenario or "", []
    if advice.left_out is not None and advice.left_out_uplift is not None:
        loss = ", or ".join(
            [rough_change(advice.left_out_uplift), *_in_money(results, advice.left_out_uplift)]
        )
        left_out = [f"this leaves out {loss}, {scenario_in_words(advice.left_out, results)}"]
    if scenario == DAY_ONE:
        return Card("At worst", "Day one", left_out, _tone(uplift))
    if scenario == LOW_END and uplift == advice.low_uplift:
        return Card("At worst", "The low end above", left_out, _tone(uplift))
    words = scenario_in_words(scenario, results)
    words += "" if _is_paced(scenario, results) else before_budgets(results)
    details = [*_in_money(results, uplift), words, *left_out]
    return Card("At worst", rough_change(uplift), details, _tone(uplift))


def _is_paced(scenario: str, results: Results) -> bool:
    """Held-out reserves are scored without budgets, and so is a stress of one thing at a time."""
    if scenario.endswith("held out"):
        return False
    is_single = results.rows("stress_test", scenario=scenario) and scenario != AS_ESTIMATED
    return not is_single or bool(results.rows("joint_stress"))


def _advertisers_card(results: Results) -> Card | None:
    if (option := results.evidence.option(results.advice.mechanism)) is None:
        return None
    clicks, surplus, over_revenue = advertiser_loss(results.evidence, option)
    if surplus is None or over_revenue is None:
        return None
    details = ["as a share of their clicks’ worth less cost", *_in_money(results, over_revenue)]
    details += [] if clicks is None else [f"{more_or_less(clicks, less='fewer')} clicks"]
    label = "Advertisers lose" if surplus < 0 else "Advertisers gain"
    return Card(label, rough_share(abs(surplus)), details, "plain")


def _on_the_money(results: Results) -> str:
    if results.advice.daily_revenue is None:
        return "The logs have no dates, so there is no money a day. Set log_days to get it."
    unit = "" if results.logs.get("currency") else "Units are those of the bids. "
    return unit + (SERVED_TRAFFIC if results.evidence.is_launched else traffic(results))


def _in_money(results: Results, uplift: float) -> list[str]:
    daily = results.advice.daily(uplift)
    return [] if daily is None else [signed(daily, _rounded) + _a_day(results)]


def _a_day(results: Results) -> str:
    return f" {results.logs.get('currency') or 'units'} a day"


def _rounded(value: float) -> str:
    """To three digits, since more would claim a precision that no forecast has."""
    return amount(float(f"{value:.3g}"))


def _tone(uplift: float) -> str:
    return "loss" if uplift < 0 else "gain"
