"""What each bid says of its value, by the envy-free conditions of GSP.

This is the paper's appendix "Distribution of Advertiser Valuations". A bid's score is its quality
times the bid, and a slot's price is the score just below. The incremental cost per click of slot s,

    ICC[s] = (effect[s] * price[s] - effect[s + 1] * price[s + 1]) / (effect[s] - effect[s + 1]),

is what the clicks gained by moving up to it cost. A winner that envies no neighbour has

    ICC[s] <= quality * value <= ICC[s - 1].

In the lowest envy-free equilibrium the value is at the upper end, and in the highest at the lower
end. A loser is taken to bid its value.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ibpa_assets.core.compiled import exact_kernel
from ibpa_assets.estimation.logs import AuctionLog
from ibpa_assets.estimation.replay import rank_auction
from ibpa_assets.estimation.values.repair import (
    incremental_costs,
    repair_effects,
    repair_prices,
    scratch_for,
)

# The valuation rules that rest on envy-free play, and the kernel's code for each.
ENVY_FREE_RULES = ("intervals", "lowest", "highest")
_LOWEST = ENVY_FREE_RULES.index("lowest")
_HIGHEST = ENVY_FREE_RULES.index("highest")
# Logs with a smaller share of their bids under the reserve are taken to leave such bids out.
_STRAY_SHARE = 0.001
_FEWEST_BOUNDED = 5
_SAME_EFFECT = 1e-9


@dataclass(frozen=True, eq=False)
class Bounds:
    """Each bid's per-click value lies in `(lower, upper]`, or equals both where they are equal.

    `repaired` is 1 for each auction that was not envy-free, and 2 if the printed repair had no
    solution there, so that the prices were weighted instead.
    """

    lower: np.ndarray
    upper: np.ndarray
    repaired: np.ndarray

    def over(self, units: np.ndarray) -> Bounds:
        """Divided by `units`, which has shape [bids]."""
        return Bounds(self.lower / units, self.upper / units, self.repaired)


def value_bounds(
    log: AuctionLog,
    slot_effects: np.ndarray,
    rule: str = "intervals",
    repair: str = "prices",
    top_bids_are_values: bool = False,
    truncated: bool = False,
) -> Bounds:
    """Bound the values in a log whose quality scores are all known.

    In a `truncated` log, a stray bid under the reserve is no fair sample of low values, and so
    counts only as a bidder.
    """
    if len(log) and log.slots.max() > len(slot_effects):
        raise ValueError("the log has more slots than there are slot effects")
    bounds = Bounds(np.empty(len(log.bid)), np.empty(len(log.bid)), np.zeros(len(log), np.int8))
    _bound(
        (log.offsets, log.slots, log.reserve, log.bid, log.quality),
        np.array(slot_effects, float),
        ENVY_FREE_RULES.index(rule),
        repair == "printed",
        top_bids_are_values,
        truncated,
        (bounds.lower, bounds.upper, bounds.repaired),
    )
    return bounds


def hides_low_bids(log: AuctionLog) -> bool:
    """Whether the log has reserves, and leaves out the bidders who fall short of them."""
    reserve = log.per_bid(log.reserve)
    return bool((log.bid < reserve).sum() < _STRAY_SHARE * np.count_nonzero(reserve))


def lacks_competition(log: AuctionLog) -> bool:
    """Whether nearly every bid is the top one of its auction, which bounds nothing from above."""
    return len(log.bid) - len(log) < _FEWEST_BOUNDED


@exact_kernel
def _room(offsets: np.ndarray) -> int:
    """The length of a scratch array that suits every auction."""
    most = 0
    for auction in range(len(offsets) - 1):
        most = max(most, offsets[auction + 1] - offsets[auction])
    return most + 1


@exact_kernel
def _bound(
    log: tuple[np.ndarray, ...],
    effects: np.ndarray,
    rule: int,
    printed: bool,
    top_is_value: bool,
    truncated: bool,
    out: tuple[np.ndarray, ...],
) -> None:
    """Fill `out`, the arrays of a `Bounds`: rank each auction, repair it, and read its costs.

    `effect`, `price`, `paid`, `cost` and `last_slot` have an entry for each step of the auction,
    which is a run of slots with one effect. Prices and costs are in units of score.
    """
    offsets, slots, reserve, bid, quality = log
    lower, upper, repaired = out
    room = _room(offsets)
    ranked, score = np.empty(room, np.int64), np.empty(room)
    effect, price, paid, cost = np.empty(room), np.empty(room), np.empty(room), np.empty(room)
    last_slot = np.empty(room, np.int64)
    work, active = scratch_for(room)
    clicked_slots = np.count_nonzero(effects)
    for auction in range(len(slots)):
        first, end = offsets[auction], offsets[auction + 1]
        for i in range(first, end):
            lower[i] = upper[i] = bid[i]
            if truncated and bid[i] < reserve[auction]:
                lower[i], upper[i] = reserve[auction], np.inf
        eligible = rank_auction(first, end, reserve[auction], bid, quality, ranked, score)
        winners, steps = min(eligible, slots[auction], clicked_slots), 0
        if winners == 0:
            continue
        # Slots with equal effects make one step, at the price of the cheapest.
        for s in range(winners):
            if s + 1 == winners or effects[s + 1] < effects[s] * (1 - _SAME_EFFECT):
                effect[steps], last_slot[steps] = effects[s], s
                price[steps] = score[s + 1]
                paid[steps] = max(score[s + 1], quality[ranked[s]] * reserve[auction])
                steps += 1
        if not incremental_costs(effect, price, paid, steps, cost):
            repaired[auction] = 1
            price[steps - 1] = paid[steps - 1]
            if not (printed and repair_effects(effect, price, steps, work, active)):
                repaired[auction] = 2 if printed else 1
                repair_prices(effect, price, steps, work, active)
            incremental_costs(effect, price, price, steps, cost)
        # Each step's winners lie between its own cost and that of the step above.
        s, above = 0, np.inf
        for step in range(steps):
            below, start = min(cost[step], above), s
            while s <= last_slot[step]:
                i, low, high = ranked[s], below, above
                if rule == _LOWEST and s == start and step > 0:
                    low = above
                elif rule == _HIGHEST and s == last_slot[step] and step + 1 < steps:
                    high = below
                # A winner that ties with a loser has shown its value, as the loser has.
                if not (score[s] == score[winners] or (s == 0 and top_is_value)):
                    lower[i] = max(low / quality[i], reserve[auction])
                    upper[i] = max(high / quality[i], lower[i])
                    if upper[i] <= 0:
                        lower[i] = upper[i] = bid[i]
                s += 1
            above = below
