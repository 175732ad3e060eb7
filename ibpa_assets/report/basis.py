"""What a figure counts: which traffic, and whether advertisers keep to the given budgets."""

from __future__ import annotations

from ibpa_assets.report.blocks import Text, note
from ibpa_assets.report.results import Results

SERVED_TRAFFIC = "Money is for the requests that the server logged."


def traffic(results: Results) -> str:
    """For every table or card of money a day. That is from the logs of bids, if they have dates."""
    if results.evidence.is_launched and not results.rows("advertiser_spend"):
        return SERVED_TRAFFIC
    doubts = [text for text in results.notes("advertiser_spend") if is_on_sampling(text)]
    if (share := results.setting("sampled_share") or 1) < 1:
        basis = f"Money is for all traffic, of which these logs are a {100 * share:.3g}% sample."
        return " ".join([basis, *doubts])
    doubts = doubts or ["If they are a sample, set sampled_share."]
    return " ".join(["Money takes these logs for all traffic.", *doubts])


def is_on_sampling(text: str) -> bool:
    """Whether a note of the run doubts the setting `sampled_share`."""
    return "sampled_share" in text


def after_budgets(results: Results) -> str:
    """The end of a clause about paced bids. It is empty if no budgets were given."""
    return ", after your budgets" if results.evidence.has_budgets else ""


def before_budgets(results: Results) -> str:
    """The same for figures that leave the given budgets out."""
    return ", before budgets" if results.evidence.has_budgets else ""


def all_before_budgets(results: Results) -> Text | None:
    """To head a section whose figures would otherwise seem to contradict the first screen."""
    unlike = "Every figure in this section is before budgets, unlike those of the first screen."
    return note(unlike) if results.evidence.has_budgets else None
