"""Why a step is advised, and how to take it, in a few sentences."""

from __future__ import annotations

from operator import attrgetter

from ibpa_assets.auction.mechanisms import MECHANISM_TABLE
from ibpa_assets.decision.evidence import Evidence
from ibpa_assets.decision.objections import objection_to
from ibpa_assets.decision.options import Action, Option


def reason_for(evidence: Evidence, chosen: Option) -> str:
    sentences = _why(evidence, chosen), _on_the_logs(evidence, chosen), _how(evidence, chosen)
    return " ".join(filter(None, sentences))


def _why(evidence: Evidence, chosen: Option) -> str:
    """The chosen step's gain, beside that of the best step of another kind."""
    gain = f"{chosen.noun} would gain {chosen.gain_in_words}"
    gain = f"With your budgets, {gain}" if evidence.has_budgets else _capitalised(gain)
    rivals = [o for o in evidence.options if o.action != chosen.action and o.uplift is not None]
    if (best := max(rivals, key=attrgetter("gain"), default=None)) is None:
        return f"{gain}."
    if best.gain <= chosen.gain:
        return f"{gain}, against {best.gain_in_words} from {best.noun}."
    objection = objection_to(evidence, best)
    cause = objection.cause if objection else "that is not ahead by more than the doubt"
    return f"{gain}. {_capitalised(best.noun)} would gain {best.gain_in_words}, but {cause}."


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
        return "Raise the reserves by degrees toward those that `ibpa floors` writes."
    if evidence.rule and chosen.mechanism != evidence.proposed:
        return (
            f"To write that plan, run again with --rule {MECHANISM_TABLE[chosen.mechanism].rule}."
        )
    if evidence.is_launched:
        return "This rests on the server's own logs, so carry on."
    return "Try the plan first on a slice of the traffic."
