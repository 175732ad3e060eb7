"""What the candidate does in each context."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ibpa_assets.analysis.step import Found, step
from ibpa_assets.auction.plan import branches_of
from ibpa_assets.core.findings import Findings
from ibpa_assets.decision.candidate import Candidate
from ibpa_assets.market import Market
from ibpa_assets.market.contexts import UNSEEN
from ibpa_assets.rehearsal.auctions import BeforeLaunch, LoggedAuctions
from ibpa_assets.rehearsal.contexts import context_gains


@dataclass(frozen=True)
class SeedOptions:
    seed: int


class ContextTable(NamedTuple):
    """The columns of the table `contexts`.

    `is_from_bids` says that `auctions` counts only a sample of the bid logs.
    """

    columns: dict[str, np.ndarray]
    is_from_bids: bool = False


@step()
def contexts(
    market: Market, candidate: Candidate, logged: LoggedAuctions | None, options: SeedOptions
) -> Found[ContextTable | None]:
    """Each context's value level, the auction that the candidate runs there, and its gain."""
    plan, known = candidate.plan, market.contexts
    if known is None or plan.contexts is None:
        return Found(None)
    gains = context_gains(plan, market, logged, options.seed)
    mechanisms = np.array([each.mechanism for each in branches_of(plan)], object)[gains.branch_of]
    seen = np.zeros(0, int) if logged is None else logged.contexts % (len(known) + 1)
    columns = {
        "context": np.array([*known.names, ""], object),
        "auctions": np.bincount(seen, minlength=len(known) + 1),
        "value_level": known.levels,
        "level_error": known.errors,
        "bidders": gains.bidders,
        "mechanism": mechanisms,
        "uplift": gains.uplifts,
        "uplift_se": gains.errors,
        "revenue_share": gains.revenues,
    }
    findings = Findings(facts={"contexts": len(known)})
    gain = f", which gains {gains.uplifts[UNSEEN]:+.0%} there" * bool(gains.uplifts[UNSEEN])
    findings.note(f"A context that the logs never saw is run by {mechanisms[UNSEEN]}{gain}.")
    table = {name: column[:UNSEEN] for name, column in columns.items()}
    return Found(ContextTable(table, isinstance(logged, BeforeLaunch)), findings)
