"""Intervals for uplifts, by estimating the market again from halves of the logs.

Each replicate draws half of the days, or of the auctions, without replacement, and half of the
advertisers whose bids stand. An estimate from such a half differs from the full estimate by about
as much as the full estimate differs from the truth, so the spread of the replicates is the standard
error. Drawing with replacement would repeat an advertiser's bids, which would pass for proof that
its values are predictable.

The mechanisms are not designed again. Each is at or near an optimum, where a small change in the
design moves revenue only to second order, and it is this design that would be deployed.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import stdtrit

from ibpa_assets.auction.batch import Mechanism
from ibpa_assets.auction.mechanisms import today_among
from ibpa_assets.core.streams import Stream, generator
from ibpa_assets.core.tasks import RunTasks, run_serially
from ibpa_assets.counterfactual.simulation import revenues_by_batch
from ibpa_assets.errors import InputError
from ibpa_assets.estimation.clicks.adjustment import fit_click_model
from ibpa_assets.estimation.logs import AuctionLog, ClickReport
from ibpa_assets.estimation.priors.observations import effective_number
from ibpa_assets.evidence.held_out import half_of_advertisers
from ibpa_assets.evidence.inputs import EstimationInputs, carried_over
from ibpa_assets.market import Market

LEVEL = 0.9
FEWEST_AUCTIONS = 20
FEWEST_DAYS = 6
# Noise between replicates may be the last digit that the report prints, or this share of the
# variance that the logs leave open. It is measured and taken out in either case.
PRECISION, _NOISE_SHARE = 0.001, 0.25
_BESIDE_OTHERS = 0.3  # noise this small beside the other errors moves an interval by under 2%
_BATCHES, _PILOT = 32, 4  # the parts of the study's auctions, and how many of them always run


@dataclass(frozen=True, eq=False)
class Bootstrap:
    """What each mechanism earns in each replicate, from halves of `units` days or auctions.

    Attributes:
        revenues: Per auction. Every replicate runs on the same batches of random numbers, so most
            of their simulation error is common to them. Shape [replicates, batches, mechanisms].
        resampled: "days" or "auctions", or "advertisers" where those are halved as well.
        auctions: How many each replicate simulated.
    """

    mechanisms: tuple[str, ...]
    revenues: np.ndarray
    resampled: str
    units: int
    auctions: int

    def variances(self, mechanism: str, baseline: str) -> tuple[float, float] | None:
        """The variance of log(revenue ratio) over replicates, and the simulation's part in it.

        That part is the interaction of replicates and batches in a two-way analysis of variance:
        its mean square, over the number of batches. None if a replicate earned nothing.
        """
        ours, theirs = (self.revenues[..., self.mechanisms.index(m)] for m in (mechanism, baseline))
        our_means, their_means = ours.mean(axis=1), theirs.mean(axis=1)
        if not (our_means.all() and their_means.all()):
            return None
        errors = ours / our_means[:, None] - theirs / their_means[:, None]  # the delta method's
        interaction = errors - errors.mean(axis=0)
        replicates, batches = errors.shape
        noise = np.sum(interaction**2) / ((replicates - 1) * (batches - 1)) / batches
        return float(np.var(np.log(our_means / their_means), ddof=1)), float(noise)

    def interval(
        self, mechanism: str, baseline: str, uplift: float, other_error: float = 0.0
    ) -> tuple[float, float, float] | None:
        """The ends of Student's interval around `uplift`, and the sampling error behind it.

        The interval is symmetric in the logarithm of the revenue ratio, and allows for the
        standard error that `uplift` has from other sources. None if a replicate earned nothing.
        """
        if not uplift > -1 or (variances := self.variances(mechanism, baseline)) is None:
            return None
        (total, noise), half = variances, self.units // 2
        # The replicates' own simulation error is no part of what the logs leave open.
        net = max(total - noise, total / 4)
        sampling = np.array([net, total]) * half / (self.units - half)
        errors = np.sqrt(sampling + (other_error / (1 + uplift)) ** 2)
        # Satterthwaite's degrees of freedom. Taking noise out must never widen the interval.
        inflation = np.array([(total / net) ** 2 if net else 1.0, 1.0])
        degrees = 1 / (inflation / (len(self.revenues) - 1) + 1 / (self.units - 1))
        reach = np.exp(np.min(stdtrit(np.maximum(degrees, 1), (1 + LEVEL) / 2) * errors))
        return (1 + uplift) / reach - 1, (1 + uplift) * reach - 1, (1 + uplift) * sampling[0] ** 0.5


def bootstrap(
    inputs: EstimationInputs,
    report: ClickReport,
    mechanisms: Mapping[str, Mechanism],
    replicates: int,
    run_tasks: RunTasks = run_serially,
    precision: float | None = PRECISION,
    watched: Mapping[str, float] | None = None,
) -> Bootstrap:
    """Draw days where the log spreads over enough of them, and otherwise auctions.

    With a `precision`, replicates simulate only as many of the study's auctions as bring the noise
    between them down to that share of the revenue ratio, or to half of their spread. That holds for
    all mechanisms, or for those `watched`. Each of these has a standard error from other sources,
    as a share of the ratio, and noise that is small beside that is tolerated too.
    """
    if len(inputs.log) < FEWEST_AUCTIONS:
        raise InputError(f"a bootstrap needs at least {FEWEST_AUCTIONS} auctions")
    halves = [partial(_replicate_market, inputs, report, number) for number in range(replicates)]
    markets = list(run_tasks(halves, "Bootstrap, estimating"))
    size = math.ceil(inputs.study.auctions / _BATCHES)
    seed = int(generator(inputs.seed, Stream.REPLICATES).integers(2**31))

    def revenues(batches: range) -> np.ndarray:
        tasks = [partial(_simulate, market, mechanisms, batches, size, seed) for market in markets]
        return np.array(list(run_tasks(tasks, "Bootstrap, simulating")))

    days, unit = _units(inputs.log)
    resampled = "days" if len(days) else "auctions"
    if inputs.behaviour.is_standing.any():
        resampled = "advertisers"
    first = revenues(range(_PILOT))
    pilot = Bootstrap(tuple(mechanisms), first, resampled, int(unit.max()) + 1, _PILOT * size)
    batches = _BATCHES if precision is None else _batches_needed(pilot, precision, watched)
    if batches <= _PILOT:
        return pilot
    more = revenues(range(_PILOT, batches))
    return replace(pilot, revenues=np.hstack([first, more]), auctions=batches * size)


def _units(log: AuctionLog) -> tuple[np.ndarray, np.ndarray]:
    """The days to draw from, if there are enough, and the number of each auction's unit."""
    days, unit = np.unique(log.day, return_inverse=True)
    if days[0] < 0 or effective_number(unit) < FEWEST_DAYS - 0.5:
        return days[:0], np.arange(len(log))
    return days, unit


def _replicate_market(inputs: EstimationInputs, report: ClickReport, number: int) -> Market:
    (days, unit), rng = _units(inputs.log), generator(inputs.seed, Stream.BOOTSTRAP, number)
    units = int(unit.max()) + 1
    kept = rng.permutation(units) < units // 2
    half = replace(inputs.on(inputs.log.take(kept[unit])), seed=int(rng.integers(2**31)))
    half = replace(half, seen_advertisers=half_of_advertisers(half, rng))
    clicks = _half_of(report, days, kept[: len(days)], rng)
    if clicks.clicks.any():
        slots, adjust = len(inputs.clicks.slot_effects), inputs.clicks.adjusted
        model = fit_click_model(clicks, half.log, slots, adjust, goodness=False)
        half = replace(half, clicks=model)
    return half.market()


def _simulate(
    market: Market, mechanisms: Mapping[str, Mechanism], batches: range, size: int, seed: int
) -> np.ndarray:
    """Mechanisms that were designed for the main estimate, in a replicate's market."""
    carried = {name: carried_over(each, market) for name, each in mechanisms.items()}
    return revenues_by_batch(market, carried, batches, size, seed)


def _batches_needed(pilot: Bootstrap, precision: float, watched: Mapping[str, float] | None) -> int:
    """For their uplifts over today's auction. The variance of noise falls as 1 / batches."""
    baseline, needed = today_among(pilot.mechanisms) or pilot.mechanisms[0], 0.0
    for mechanism, other_error in (watched or dict.fromkeys(pilot.mechanisms, 0.0)).items():
        if (variances := pilot.variances(mechanism, baseline)) is None:
            return _BATCHES
        total, noise = variances
        tolerated = max(
            _NOISE_SHARE * (total - noise), precision**2, (_BESIDE_OTHERS * other_error) ** 2
        )
        needed = max(needed, _PILOT * noise / tolerated)
    return min(math.ceil(needed), _BATCHES)


def _half_of(
    report: ClickReport, days: np.ndarray, kept: np.ndarray, rng: np.random.Generator
) -> ClickReport:
    """The same days as the auctions where it can, and otherwise half of the impressions."""
    report_days, day = np.unique(report.day, return_inverse=True)
    if len(report_days) >= FEWEST_DAYS and report_days[0] >= 0:
        chosen = rng.permutation(len(report_days)) < len(report_days) // 2
        chosen[np.isin(report_days, days)] = kept[np.isin(days, report_days)]
        return report.take(chosen[day])
    clicks = rng.binomial(report.clicks, 0.5)
    misses = rng.binomial(report.impressions - report.clicks, 0.5)
    return replace(report, impressions=clicks + misses, clicks=clicks)
