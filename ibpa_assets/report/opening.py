"""What a manager reads, in the report and the terminal: the action, its gain and its risks."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import NamedTuple

from ibpa_assets.auction.mechanisms import MECHANISM_TABLE, VCG_FEE
from ibpa_assets.budgets.cases import GIVEN
from ibpa_assets.decision import Action, Recommendation, recommend
from ibpa_assets.decision.evidence import AS_SENT, DAY_ONE, REHEARSED, Option
from ibpa_assets.rehearsal.readings import CONTRADICTED
from ibpa_assets.report.formats import amount, more_or_less, rough_change, rough_share
from ibpa_assets.report.results import MATCHED, TUNED, Results
from ibpa_assets.report.sections.launch import launch_findings
from ibpa_assets.report.uplift import uplift_of
from ibpa_assets.warehouse.store import record

_HEADLINES = {
    Action.KEEP: "Keep today’s auction",
    Action.TUNE: "Tune today’s reserves",
    Action.SCALAR: "Run a scalar plan",
    Action.PILOT: "Pilot IBPA",
    Action.DATA: "Get better data before changing the auction",
}
_NOTABLE = 0.003  # a smaller change in revenue is within the error of simulation and pacing
_NONE_WORSE = "no scenario tried is worse"
_SCENARIOS = {
    GIVEN: _NONE_WORSE,
    "as estimated": _NONE_WORSE,
    "valuation rule bids": "if bidders already bid their full values",
    "valuation rule best-response": "if bidders answer only the rivals that they expect",
    "valuation rule half the shading": "if bidders shade their bids half as much as estimated",
    "valuation rule lowest": "if today’s bidders compete as little as they can",
    "valuation rule highest": "if today’s bidders compete as hard as they can",
    "each advertiser misjudged": "if each advertiser’s values are misjudged",
    "paced bids": "if some advertisers lower all their bids",
    "more correlation": "if values move together more across segments",
    "less correlation": "if values move together less across segments",
    "fewer bidders": "with fewer bidders",
    "largest advertiser gone": "if the largest advertiser leaves",
    DAY_ONE: "on day one, at the bids as logged",
    f"{DAY_ONE}, held out": "on day one, on auctions that did not choose the reserves",
    f"{DAY_ONE}, low end": "on day one, if each advertiser’s bids move together across segments",
    REHEARSED: "on the logged auctions, at their values",
    f"{REHEARSED}, held out": "on auctions that did not choose the reserves",
    f"{REHEARSED}, low end": "if each advertiser’s values move together across segments",
    AS_SENT: "at the bids as they are sent",
    f"{AS_SENT}, held out": "on requests that did not choose the reserves",
    f"{AS_SENT}, low end": "if bids changed with the season, and not with the auction",
    "newcomers": "if newcomers replace some advertisers",
    "new names": "if the advertisers who gain by it bid under new names",
}


class Card(NamedTuple):
    """One large figure. `tone` is "gain" or "loss"."""

    figure: str
    label: str
    details: list[str]
    tone: str


@dataclass(frozen=True)
class Opening:
    """`plans` says what this run's plan gains and risks, and then what the exact plan does."""

    advice: Recommendation
    headline: str
    plans: str
    cards: list[Card]


def opening_of(results: Results) -> Opening:
    """Results of a release that made no recommendation get one from the tables that they have."""
    row = results.one("recommendation")
    advice = record(Recommendation, row) if row else recommend(results.evidence)
    headline, cards = _HEADLINES[Action(advice.action)], []
    if advice.action not in (Action.KEEP, Action.DATA):
        if (
            advice.action == Action.PILOT
            and results.evidence.action_of(advice.mechanism) == Action.SCALAR
        ):
            headline = "Pilot a scalar plan"
        if results.evidence.family_of(advice.mechanism) == "fee":
            headline = f"{'Pilot' if advice.action == Action.PILOT else 'Run'} {VCG_FEE}"
        headline += f", for about {rough_share(advice.uplift)} more revenue"
        cards = [_gain_card(results, advice), _worst_card(results, advice)]
        if advice.day_one_uplift is not None and not results.evidence.is_launched:
            cards.insert(1, _day_one_card(results, advice.day_one_uplift, advice.daily_revenue))
    return Opening(
        advice, headline, " ".join([*launch_findings(results), *_on_the_plans(results)]), cards
    )


def _gain_card(results: Results, advice: Recommendation) -> Card:
    details = []
    if advice.daily_gain is not None and advice.daily_revenue is not None:
        details.append(f"{_money_change(results, advice.daily_gain)} a day")
        details.append(f"on {_money(results, advice.daily_revenue)} today")
    option = results.evidence.option(advice.mechanism)
    if option and option.uplift != option.forecast:
        details.append(
            "on the logged requests" if results.evidence.is_launched else "after the rehearsal"
        )
    elif uplift := uplift_of(results, results.today, advice.mechanism):
        has_budgets = results.evidence.has_budgets
        details.append(f"{uplift.figure} before budgets" if has_budgets else uplift.interval)
    return Card(rough_change(advice.uplift), "expected", list(filter(None, details)), "gain")


def _day_one_card(results: Results, uplift: float, daily_revenue: float | None) -> Card:
    money = (
        [] if daily_revenue is None else [f"{_money_change(results, uplift * daily_revenue)} a day"]
    )
    details = [*money, "at the bids as logged"]
    return Card(rough_change(uplift), "on day one", details, "loss" if uplift < 0 else "gain")


def _worst_card(results: Results, advice: Recommendation) -> Card:
    details = []
    if advice.worst_daily_gain is not None:
        details.append(f"{_money_change(results, advice.worst_daily_gain)} a day")
    details.append(scenario_in_words(advice.worst_scenario or ""))
    tone = "loss" if advice.worst_uplift < 0 else "gain"
    return Card(rough_change(advice.worst_uplift), "at worst", details, tone)


def scenario_in_words(scenario: str) -> str:
    """A scenario of the stress test or of given budgets, for a reader who has seen neither."""
    name = scenario.removeprefix(f"{GIVEN}, ")
    if match := re.fullmatch(r"values times ([\d.]+)", name):
        error = more_or_less(float(match[1]) - 1, "higher", "lower")
        return f"if values are {error} than estimated"
    return _SCENARIOS.get(name, f"in the scenario “{name}”")


def _money(results: Results, value: float) -> str:
    """To three digits, since more would claim a precision that no forecast has."""
    return f"{amount(float(f'{value:.3g}'))} {results.logs.get('currency') or ''}".rstrip()


def _money_change(results: Results, value: float) -> str:
    return ("+" if value > 0 else "") + _money(results, value)


def _on_the_plans(results: Results) -> list[str]:
    evidence = results.evidence
    planned = results.planned or MATCHED
    if (plan := evidence.option(planned)) is None:
        return []
    aside = ""
    is_gameable = not MECHANISM_TABLE[planned].truthful or evidence.fails_audit(planned)
    if planned != TUNED and is_gameable:
        aside = ", which bidders can game"
    elif plan.is_vcg_fee and planned != VCG_FEE:
        aside = f", which here is {VCG_FEE}"
    elif MECHANISM_TABLE[planned].family == "ibpa" and plan.action == Action.SCALAR:
        aside = ", which here takes one bid from each advertiser"
    rehearsed = "On the logged requests" if evidence.is_launched else "After the rehearsal"
    basis = "In the model" if plan.uplift == plan.forecast else rehearsed
    basis = "With your budgets" if evidence.has_budgets else basis
    sentences = [f"This run’s plan is {planned}{aside}. {basis} it {_earns(plan)}."]
    model_stands = plan.verdict != CONTRADICTED and not evidence.is_launched
    if planned != MATCHED and model_stands and (exact := evidence.option(MATCHED)):
        gamed = " and can be gamed here" if evidence.fails_audit(MATCHED) else ""
        sentences.append(f"{MATCHED}, which takes the estimates as exact{gamed}, {_earns(exact)}.")
    return sentences


def _earns(option: Option) -> str:
    if option.uplift is None:
        return "has no pacing equilibrium that could be found"
    gain = "earns about the same as today"
    if abs(option.uplift) >= _NOTABLE:
        gain = f"earns {more_or_less(option.uplift)} than today"
    if option.worst is None:
        return f"{gain}, and was not stress-tested"
    worst = option.worst.uplift
    at_worst = more_or_less(worst) if abs(worst) >= _NOTABLE else "about the same"
    return f"{gain}, and {at_worst} in its worst case"
