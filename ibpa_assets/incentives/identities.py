"""Two ways to gain that need no lie about one ad's values: a new name, and a second ad.

No plan is built to rule these out. Each bidder's best option is chosen on some draws, and scored on
others, as its best lie is.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ibpa_assets.auction.batch import DRAWS, Inventory
from ibpa_assets.auction.tally import Tally, tally_bids
from ibpa_assets.core.tasks import RunTasks
from ibpa_assets.incentives.branches import Branch
from ibpa_assets.incentives.panels import Panel, draw_panels
from ibpa_assets.incentives.result import Audit
from ibpa_assets.incentives.scoring import CHOOSING_SHARE, Scores, audit_of, clearly_gains
from ibpa_assets.incentives.trials import Trials

_SHADINGS = (1.0, 0.9, 0.75, 0.5, 0.0)  # of the second ad's bid
_SECOND_QUALITY = 0.8  # of the first ad's score
_SECOND_AD_COST = (
    3  # its trials settle whole auctions, so it has this many times fewer of each kind
)

# Gives what a panel's bidder gets from an option, in one set of auctions. Option 0 is honest.
Play = Callable[[int, int], Tally[np.ndarray]]
Game = Callable[[Panel, int, np.random.Generator], Play]


def audit_new_name(branch: Branch, types: int, draws: int, seed: int, run_tasks: RunTasks) -> Audit:
    """What bidders gain by bidding as the plan's newcomer, with their own values and quality."""
    panels = draw_panels(branch, None, types, draws, seed)
    tasks = [partial(_run_panel, panel, _under_either_name, 2) for panel in panels]
    return audit_of(list(run_tasks(tasks, "Auditing new names")))


def audit_second_ad(
    branch: Branch, types: int, draws: int, seed: int, run_tasks: RunTasks
) -> Audit:
    """What advertisers with two ads in an auction gain by shading the bid of one."""
    panels = draw_panels(branch, None, max(types // _SECOND_AD_COST, 1), draws, seed)
    smaller = [replace(panel, draws=panel.draws // _SECOND_AD_COST) for panel in panels]
    tasks = [partial(_run_panel, panel, _with_two_ads, len(_SHADINGS)) for panel in smaller]
    return audit_of(list(run_tasks(tasks, "Auditing second ads")))


def _run_panel(panel: Panel, game: Game, options: int) -> Scores:
    rng, scores, fresh = panel.generator(), Scores(), None
    choosing = game(panel, panel.draws // CHOOSING_SHARE, rng)
    for bidder in range(len(panel.bidders)):
        honest, *others = (choosing(bidder, option) for option in range(options))
        gains = [other.utility - honest.utility for other in others]
        best = int(np.argmax([gain.mean() for gain in gains]))
        if clearly_gains(gains[best], honest):
            fresh = fresh or game(panel, panel.draws, rng)
            scores.add_liar(float(gains[best].mean()), fresh(bidder, 0), fresh(bidder, best + 1))
        else:
            scores.add_honest(honest)
    return scores


def _under_either_name(panel: Panel, size: int, rng: np.random.Generator) -> Play:
    trials = Trials(panel.plan, panel.rivals.auctions(size, rng), rng)
    newcomer = panel.plan.newcomer
    assert newcomer is not None

    def play(member: int, is_renamed: int) -> Tally[np.ndarray]:
        bidder = panel.bidders[member]
        return trials.play(
            bidder._replace(advertiser=newcomer) if is_renamed else bidder, bidder.values
        )

    return play


def _with_two_ads(panel: Panel, size: int, rng: np.random.Generator) -> Play:
    """The first two bids of every auction are the bidder's."""
    drawn = panel.rivals.auctions(size, rng)
    copies = np.ones(len(drawn.advertisers), np.int64)
    copies[drawn.offsets[:-1]] = 2
    owners = np.arange(len(copies)).repeat(copies)
    auctions = drawn._replace(
        offsets=drawn.offsets + np.arange(len(drawn.offsets)),
        advertisers=drawn.advertisers[owners],
        qualities=drawn.qualities[owners],
        values=drawn.values[owners],
        uniforms=rng.random((len(owners), DRAWS)),
        owners=owners,
    )
    first, inventory = auctions.offsets[:-1], Inventory.of(panel.plan)
    second = first + 1

    def play(member: int, option: int) -> Tally[np.ndarray]:
        bidder, values = panel.bidders[member], panel.second_values[member]
        auctions.advertisers[first] = auctions.advertisers[second] = bidder.advertiser
        auctions.qualities[first] = bidder.quality
        auctions.qualities[second] = bidder.quality * _SECOND_QUALITY
        auctions.values[first], auctions.values[second] = bidder.values, values * _SHADINGS[option]
        outcomes = panel.plan.run(auctions)
        auctions.values[second] = values  # its utility is at its values, whatever it bid
        by_bid = tally_bids(inventory, auctions, outcomes)
        return Tally(*(column[first] + column[second] for column in by_bid))

    return play
