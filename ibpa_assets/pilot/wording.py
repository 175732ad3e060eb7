"""A pilot's design and its results, in the sentences that every surface uses."""

from __future__ import annotations

from ibpa_assets.pilot.measuring import Look
from ibpa_assets.pilot.split import WASHOUT
from ibpa_assets.pilot.terms import FEARED_LOSS, Pilot, Promise


def describe_split(pilot: Pilot) -> str:
    split, promise = pilot.split, pilot.promise
    if split.by == "request":
        return (
            f"{split.share:.0%} of the requests get the plan, by their id. That shows day one only."
        )
    if split.by == "time":
        return (
            f"{split.share:.0%} of the {split.block_hours}-hour blocks get the plan. The first"
            f" {WASHOUT * split.block_hours * 60:g} minutes of each block are not measured."
        )
    treated = sum(map(split.treats, split.contexts.values()))
    text = f"{treated:,} of {len(split.contexts):,} contexts get the plan."
    if (outside := 1 - promise.covered) >= 0.005:
        text += (
            f" Other contexts, with {outside:.0%} of the revenue, are too large or too new to"
            f" measure, and get {'the plan' if split.treats_outside else 'the control'}."
        )
    return text


def describe_design(pilot: Pilot) -> list[str]:
    promise, unit = pilot.promise, f" {pilot.currency}" if pilot.currency else ""
    least = "no uplift" if promise.detectable is None else f"{promise.detectable:+.1%} or more"
    lines = [
        describe_split(pilot),
        f"In {pilot.days} days it can detect {least}, with a chance of 80%.",
        f"{describe_forecast(promise)} The chance to show that is {promise.power:.0%}.",
        f"A plan that loses {FEARED_LOSS:.0%} costs at most {_money(promise.most_loss)}{unit}"
        " before a daily report stops it, in 19 pilots of 20.",
        f"The treated traffic would earn {_money(promise.at_risk)}{unit} in all, which is the most"
        " that any plan could lose.",
    ]
    if pilot.is_holdout:  # whose plan is launched already
        del lines[-2:]
    if pilot.capped:
        lines.append(
            f"Advertisers at or near their budgets: {len(pilot.capped):,}, with"
            f" {promise.capped_share:.0%} of the revenue. Their extra spend counts as moved."
        )
    return lines


def describe_forecast(promise: Promise) -> str:
    return (
        f"The forecast is {promise.forecast:+.1%}"
        f" ({promise.forecast_low:+.1%} to {promise.forecast_high:+.1%})."
    )


def describe_uplift(look: Look) -> str:
    since = (
        f"after {look.days} day{'s' * (look.days != 1)}" if look.days else "within the first day"
    )
    return f"Measured uplift {since}: {_ranged(look.uplift, look.low, look.high)}."


def describe_look(pilot: Pilot, look: Look) -> list[str]:
    """All but the verdict."""
    lines = [f"{describe_uplift(look)} {describe_forecast(pilot.promise)}"]
    if pilot.capped:
        gross = _ranged(look.gross_uplift, look.gross_low, look.gross_high)
        lines.append(f"With what capped advertisers only moved between the arms: {gross}.")
    if look.gain is not None:
        unit = f" {pilot.currency}" if pilot.currency else ""
        made = "gained" if look.gain >= 0 else "lost"
        lines.append(f"The plan has {made} about {_money(abs(look.gain))}{unit} so far.")
    lines.append(
        f"Clicks: {_ranged(look.clicks_change)}. Filled slots: {_ranged(look.filled_slots_change)}."
    )
    as_designed = ", as designed" * look.split_as_designed
    lines.append(
        f"{look.requests:,} requests are measured. The plan got {look.treated_share:.0%} of their"
        f" predicted revenue{as_designed}."
    )
    if pilot.stopped:
        lines.append(f"The pilot is stopped. {pilot.stopped}")
    return lines


def _ranged(change: float | None, low: float | None = None, high: float | None = None) -> str:
    if change is None:
        return "not known yet"
    if low is None:
        return f"{change:+.1%}"
    return f"{change:+.1%} ({low:+.1%} {'or more' if high is None else f'to {high:+.1%}'})"


def _money(amount: float) -> str:
    return f"{float(f'{amount:.3g}'):,.{0 if amount >= 100 else 2}f}"
