"""Misreports worth trying: plain ones for any rule, and a search for rules that offer menus."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ibpa_assets.auction import Plan
from ibpa_assets.auction.ibpa import LayeredRule
from ibpa_assets.auction.tariffs import group_of, score_weight
from ibpa_assets.core.compiled import inlined, lean_kernel
from ibpa_assets.incentives.trials import Bidder, Opposition
from ibpa_assets.pricing.menus import TIE_MARGIN, Menus, take

_SCALINGS = (0.5, 0.75, 0.9, 1.25)  # of the whole bid, among the plain lies
# The search multiplies a value, or the whole bid, by each of these. It also moves a value to each
# of these shares of the bid's largest, which lets it raise a value of zero.
_FACTORS = np.array([0.0, 0.3, 0.6, 0.8, 0.92, 1.1, 1.3, 1.8, 4.0])
_JUMPS = np.array([1, 4, 9]) / 9
_PASSES, _PASSES_IF_WIDE, _WIDE = 12, 2, 16  # over the segments, of which a wide market has more
_LEAST_STEP_GAIN = 1e-5  # relative; less could be rounding
# A lie is kept if, against other rivals, it gains this many standard errors and this share more.
_CLEAR_ERRORS, _CLEAR_SHARE = 2.5, 1e-3

# The sums that decide a bid's outcome under one menu. Over the segments that it buys they are its
# payment before any fee, volume and reported value, as in `tariffs.Purchase`. The last three weight
# those segments by how often the menu is offered there: its true value, volume and reported value.
_PAID, _VOLUME, _REPORTED, _WON_TRUE, _WON_VOLUME, _WON_REPORTED = _SUMS = range(6)
_NO_VOLUME = 1e-12  # what rounding may leave of a sum whose terms have all been taken out


def plain_lies(values: np.ndarray, probabilities: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Eleven bids [lies, segments] that need no knowledge of the rule."""
    mean = probabilities @ values
    high = values >= mean
    return np.array(
        [
            *(values * factor for factor in _SCALINGS),
            np.full_like(values, mean),  # flatten
            np.maximum(2 * values - mean, 0),  # sharpen
            values * high,  # hide the low values
            values * ~high,  # hide the high ones
            other,  # pose as another bidder
            values * np.where(high, 0.7, 1.0),  # shade the high values
            values * np.where(high, 1.4, 0.7),  # tilt toward them
        ]
    )


class _Prospects(NamedTuple):
    """All that a bidder's expected utility depends on, besides its bid. Units are the menus'."""

    menus: Menus  # its own, a row for each level
    probabilities: np.ndarray  # [segments]
    proportional: bool
    truth: np.ndarray  # [segments]
    offers: np.ndarray  # [segments, levels] the slot effect that each menu is offered for


class MenuSearch:
    """Under a layered rule a bidder faces a mix of menus in each segment, set by its rivals alone.

    That makes a bid's expected utility cheap to compute, so the whole vector can be searched. The
    search only proposes a lie: the audit scores it by the plan's own kernel.
    """

    def __init__(self, plan: Plan, rule: LayeredRule, bidder: Bidder) -> None:
        table, advertiser = rule.tariffs, bidder.advertiser
        group = group_of(table, advertiser, bidder.quality)
        rows = np.arange(table.starts[group], table.starts[group + 1])
        self._scores = score_weight(table, advertiser, bidder.quality) * table.slopes[rows]
        self._units = plan.segments.click_effects / table.scales[advertiser]
        self._truth = (bidder.values * self._units).astype(np.float32).astype(float)
        self._menus, self._proportional = take(table.menus, rows), rule.proportional
        self._probabilities = plan.segments.probabilities
        self._sums = np.empty((len(rows), len(_SUMS)))

    def best_lie(self, starts: np.ndarray, samples: Sequence[Opposition]) -> np.ndarray | None:
        """The best bid against the first sample, if it clearly beats the truth against the rest.

        The search climbs from the best of the truth and `starts` [bids, segments].
        """
        prospects, *checks = (self._prospects(sample) for sample in samples)
        bids = [self._truth, *(starts * self._units)]
        lie = self._climb(
            prospects, max(bids, key=lambda bid: _utility(prospects, bid, self._sums))
        )
        honest = np.array([_utility(check, self._truth, self._sums) for check in checks])
        gains = np.array([_utility(check, lie, self._sums) for check in checks]) - honest
        error = gains.std(ddof=1) / np.sqrt(len(checks))
        pays = gains.mean() > _CLEAR_ERRORS * error + _CLEAR_SHARE * abs(honest.mean())
        return lie / self._units if pays else None

    def _prospects(self, sample: Opposition) -> _Prospects:
        offers = sample.offers(self._scores)
        return _Prospects(self._menus, self._probabilities, self._proportional, self._truth, offers)

    def _climb(self, prospects: _Prospects, start: np.ndarray) -> np.ndarray:
        """Change one segment at a time, and then all together, for as long as that pays."""
        bid, largest = start.copy(), float(max(start.max(), self._truth.max()))
        best = _utility(prospects, bid, self._sums)
        for _ in range(_PASSES_IF_WIDE if len(bid) > _WIDE else _PASSES):
            before = best
            best = _improve_each_segment(prospects, bid, largest, self._sums)
            for scaled in _FACTORS[:, None] * bid:
                utility = _utility(prospects, scaled, self._sums)
                if utility > best + _LEAST_STEP_GAIN * abs(best):
                    best, bid = utility, scaled
            if best <= before + _LEAST_STEP_GAIN * abs(before):
                break
        return bid


@lean_kernel
def _utility(prospects: _Prospects, bid: np.ndarray, sums: np.ndarray) -> float:
    """The bid's expected utility. `sums` [levels, _SUMS] is workspace."""
    _set_sums(prospects, bid, sums)
    return _utility_with(prospects, bid, sums, len(bid) - 1, bid[-1])


@lean_kernel
def _improve_each_segment(
    prospects: _Prospects, bid: np.ndarray, largest: float, sums: np.ndarray
) -> float:
    """Move each of the bid's values in turn to the best of a few others. Returns the utility.

    The sums are kept up to date, so that a trial costs one step for each level, not each segment.
    """
    _set_sums(prospects, bid, sums)
    best = _utility_with(prospects, bid, sums, len(bid) - 1, bid[-1])
    for t in range(len(bid)):
        chosen = bid[t]
        for move in range(len(_FACTORS) + len(_JUMPS)):
            if move < len(_FACTORS):
                trial = bid[t] * _FACTORS[move]
            else:
                trial = largest * _JUMPS[move - len(_FACTORS)]
            if trial != bid[t]:
                utility = _utility_with(prospects, bid, sums, t, trial)
                if utility > best + _LEAST_STEP_GAIN * abs(best):
                    best, chosen = utility, trial
        if chosen != bid[t]:
            for level in range(len(sums)):
                before, after = (
                    _terms(prospects, level, t, bid[t]),
                    _terms(prospects, level, t, chosen),
                )
                for s in range(len(after)):
                    sums[level, s] += after[s] - before[s]
            bid[t] = chosen
    return best


@inlined
def _set_sums(prospects: _Prospects, bid: np.ndarray, sums: np.ndarray) -> None:
    for level in range(len(sums)):
        for s in range(sums.shape[1]):
            sums[level, s] = 0.0
        for t in range(len(bid)):
            terms = _terms(prospects, level, t, bid[t])
            for s in range(len(terms)):
                sums[level, s] += terms[s]


@inlined
def _terms(
    prospects: _Prospects, level: int, t: int, value: float
) -> tuple[float, float, float, float, float, float]:
    """What reporting `value` in segment t adds to each of an additive menu's sums."""
    menus, chance = prospects.menus, prospects.probabilities[t]
    price, low = np.float64(menus.prices[level, t]), np.float64(menus.discount_prices[level, t])
    part = np.float64(menus.discount_shares[level, t])
    at_discount = chance * part if value >= low else 0.0
    in_full = chance * (1 - part) if value >= price else 0.0
    volume = at_discount + in_full
    won = volume * prospects.offers[t, level]
    paid = at_discount * low + in_full * price
    return paid, volume, volume * value, won * prospects.truth[t], won, won * value


@inlined
def _utility_with(
    prospects: _Prospects, bid: np.ndarray, sums: np.ndarray, t: int, value: float
) -> float:
    """The expected utility if the bid that `sums` describes reported `value` in segment t."""
    total = 0.0
    for level in range(len(sums)):
        if prospects.menus.option_counts[level]:
            total += _option_utility(prospects, level, bid, t, value)
            continue
        old, new = _terms(prospects, level, t, bid[t]), _terms(prospects, level, t, value)
        paid = sums[level, _PAID] + new[_PAID] - old[_PAID]
        volume = sums[level, _VOLUME] + new[_VOLUME] - old[_VOLUME]
        reported = sums[level, _REPORTED] + new[_REPORTED] - old[_REPORTED]
        fee = prospects.menus.fees[level]
        if volume > _NO_VOLUME and (fee == 0 or reported - paid >= fee):
            total += sums[level, _WON_TRUE] + new[_WON_TRUE] - old[_WON_TRUE]
            if prospects.proportional:
                won = sums[level, _WON_REPORTED] + new[_WON_REPORTED] - old[_WON_REPORTED]
                total -= won * min((paid + fee) / reported, 1.0)
            else:
                won = sums[level, _WON_VOLUME] + new[_WON_VOLUME] - old[_WON_VOLUME]
                total -= won * (paid + fee) / volume
    return total


@inlined
def _option_utility(
    prospects: _Prospects, level: int, bid: np.ndarray, changed: int, value: float
) -> float:
    """One level's part of `_utility_with`, where the menu lists options."""
    menus, best_gain, utility = prospects.menus, 0.0, 0.0
    for option in range(menus.option_counts[level]):
        volume, reported, won_true, won_volume, won_reported = 0.0, 0.0, 0.0, 0.0, 0.0
        for t in range(len(bid)):
            report = value if t == changed else bid[t]
            bought = prospects.probabilities[t] * menus.option_shares[level, option, t]
            won = bought * prospects.offers[t, level]
            volume += bought
            reported += bought * report
            won_true += won * prospects.truth[t]
            won_volume += won
            won_reported += won * report
        price = menus.option_prices[level, option]
        if reported - price > best_gain + TIE_MARGIN * price:
            best_gain = reported - price
            charged = won_reported / reported if prospects.proportional else won_volume / volume
            utility = won_true - price * charged
    return utility
