"""Why a step is advised, and how to take it, in a few sentences."""

from __future__ import annotations

from operator import attrgetter

from ibpa_assets.auction.mechanisms import MECHANISM_TABLE
from ibpa_assets.decision.evidence import Action, Evidence, Option
from ibpa_assets.decision.objections import MOST, objection_to


def reason_for(evidence: Evidence, chosen: Option) -> str:
    sentences = _why(evidence, chosen), _on_the_logs(evidence, chosen), _how(evidence, chosen)
    return " ".join(filter(None, sentences))


def _why(evidence: Evidence, chosen: Option) -> str:
    """The chosen step's gain, beside that of the best step of another kind."""
    gain = f"{chosen.noun} would gain {chosen.gain:.0%}"
    gain = f"With your budgets, {gain}" if evidence.has_budgets else _capitalised(gain)
    rivals = [o for o in evidence.options if o.action != chosen.action and o.uplift is not None]
    harder = [rival for rival in rivals if rival.action.effort > chosen.action.effort]
    best = max(harder, key=attrgetter("gain"), default=None)
    if best and MOST * best.gain <= chosen.gain < best.gain:
        return f"{gain}, which is most of the {best.gain:.0%} from {best.noun}."
    if (best := max(rivals, key=attrgetter("gain"), default=None)) is None:
        return f"{gain}."
    would_be_chosen = best.gain >= (1 / MOST if best in harder else MOST) * chosen.gain
    if would_be_chosen and (objection := objection_to(evidence, best)):
        name = _capitalised(best.noun)
        return f"{gain}. {name} would gain {best.gain:.0%}, but {objection.cause}."
    if would_be_chosen and best.loses_at_first and not evidence.is_launched:
        name, loss = _capitalised(best.noun), -(best.day_one_uplift or 0)
        return f"{gain}. {name} would gain {best.gain:.0%}, but lose {loss:.0%} on day one."
    return f"{gain}, against {best.gain:z.0%} from {best.noun}."


def _on_the_logs(evidence: Evidence, chosen: Option) -> str:
    """Where the rehearsal has changed the gain, and any loss on day one."""
    sentences = []
    if chosen.uplift != chosen.forecast and not evidence.is_launched:
        sentences.append(f"The rehearsal overrules the model's {chosen.forecast:z.0%}.")
    if chosen.day_one and chosen.loses_at_first:
        loss = f"On day one, at the bids as logged, it loses {-(chosen.day_one.uplift or 0):.1%}"
        rise = chosen.day_one.break_even_rise
        repaid = "" if rise is None else f", until bids rise by {max(rise, 0.01):.0%}"
        sentences.append(f"{loss}{repaid}.")
    return " ".join(sentences)


def _capitalised(text: str) -> str:
    return text[0].upper() + text[1:]


def _how(evidence: Evidence, chosen: Option) -> str:
    if chosen.action == Action.TUNE:
        return "Raise them by degrees toward those in the table gsp_reserves."
    if evidence.rule and chosen.mechanism != evidence.proposed:
        return (
            f"To write that plan, run again with --rule {MECHANISM_TABLE[chosen.mechanism].rule}."
        )
    if evidence.is_launched:
        return "This rests on the server's own logs, so carry on."
    return "Try the plan first on a slice of the traffic."
