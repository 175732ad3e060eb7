"""Each context's value level and the common factor, from one regression with random effects.

For a bid of advertiser a in auction j, of segment t and context c,

    log amount = advertiser[a] + segment[t] + level[c] + factor[j] + noise.

All are fitted together, since advertisers choose their contexts (Haile, Hong and Shum). Each effect
is shrunk by its precision, and a context of several columns toward the sum of their effects. The
factor is Krasnokutskaya's unobserved heterogeneity. It may rise with the auction's number of bids
and with its reserve.

Amounts may be censored, and truncated by the reserve. So each round replaces them by the working
response of a scoring step, solves the mixed-model equations, and moves each variance by a scoring
step of restricted maximum likelihood.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, hstack
from scipy.sparse.linalg import LinearOperator, cg

from ibpa_assets.estimation.logs import AuctionLog, Labels
from ibpa_assets.estimation.priors.noise import NORMAL, Scores, score_bids
from ibpa_assets.estimation.priors.observations import LEAST_SPREAD, Observations

_MOST_ROUNDS, _SOLVER_STEPS, _SETTLED = 15, 40, 0.01
_LEAST_VARIANCE = 1e-6
_FEWEST_FOR_TREND = 30  # contexts, for a trend of the level with the traffic
_FLAT = 100.0  # the variance of a fixed effect's prior
_LONGEST_STEP = 3.0  # of a working response from its mean, in deviations of the noise
_ADVERTISER, _SEGMENT, _COVARIATES, _TRAFFIC, _CONTEXT = range(5)  # then each column's effects


@dataclass(frozen=True, eq=False)
class LevelFit:
    """Everything is in logarithms.

    Attributes:
        advertisers: Shape [advertisers], with anonymous bids last.
        segments: With the overall mean. Shape [segments].
        contexts, errors: Levels and their standard errors. Shape [contexts + 1], where the last is
            for a context that was never seen.
        noise: The standard deviation of a bidder's own part.
        factor: That of the common factor.
        factor_error: The standard error of the factor's variance.
        residuals: Each auction's mean, less its advertisers, segment and context. Shape [auctions].
        precisions: Of those means, if there were no factor. Shape [auctions].
        expected: The part of the factor that the bids' number and the reserve foretell.
    """

    advertisers: np.ndarray
    segments: np.ndarray
    contexts: np.ndarray
    errors: np.ndarray
    noise: float
    factor: float
    factor_error: float
    residuals: np.ndarray
    precisions: np.ndarray
    expected: np.ndarray

    def draw_contexts(self, rng: np.random.Generator) -> np.ndarray:
        """Log levels from their posterior. Shape [contexts + 1]."""
        return self.contexts + self.errors * rng.standard_normal(len(self.errors))


def fit_levels(
    log: AuctionLog,
    observations: Observations,
    labels: Labels,
    counted: np.ndarray,
    factor: float | None = None,
) -> LevelFit:
    """Fit the regression to the log's bids, or to the values behind them.

    Args:
        observations: Those amounts, in logarithms.
        counted: A mask of the bids that are evidence. A standing bid is so only once.
        factor: Its standard deviation, if that is not to be measured.
    """
    rows = np.flatnonzero(counted & (observations.high > -np.inf))
    model = _Model(log, observations, labels, rows, factor)
    for _ in range(_MOST_ROUNDS):
        if model.improve() < _SETTLED:
            break
    return model.result()


class _Working(NamedTuple):
    """One round's weighted least squares. The first two are by bid, and the last by auction."""

    responses: np.ndarray
    weights: np.ndarray
    spread_score: float
    totals: np.ndarray


@dataclass(eq=False)
class _Model:
    """The regression while it is fitted. The factor is integrated out of its equations."""

    log: AuctionLog
    observations: Observations
    labels: Labels
    rows: np.ndarray
    stated_factor: float | None
    factor_error: float = field(default=np.inf, init=False)

    def __post_init__(self) -> None:
        log, observations, rows = self.log, self.observations, self.rows
        self.auction = log.per_bid(np.arange(len(log)))[rows]
        self.advertiser = observations.advertiser[rows]
        self.bounds = observations.low[rows], observations.high[rows], observations.floor[rows]
        self.contexts = len(self.labels.contexts)
        columns = self.labels.context_columns
        self.columns = list(columns.values()) if len(columns) > 1 else []
        self.traffic = _log_traffic(log, self.contexts)
        self.covariates = _covariates(log) * (self.stated_factor is None)
        blocks = [
            _indicators(log.segment, observations.segments),
            csr_array(self.covariates),
            csr_array(self.traffic[log.context, None]),
            _indicators(log.context, max(self.contexts, 1)) * (self.contexts > 0),
            *(_indicators(codes[log.context], codes.max() + 1) for codes in self.columns),
        ]
        self.design = csr_array(hstack(blocks))
        self.sizes = [observations.advertisers, *(block.shape[1] for block in blocks)]
        rough = observations.rough_fit
        self.offset, self.noise = float(rough.value_levels.mean()), 0.7 * rough.spread
        self.variances = np.full(len(self.sizes), rough.spread**2 / 4)
        self.variances[[_SEGMENT, _COVARIATES, _TRAFFIC]] = _FLAT
        self.factor_variance = (
            rough.spread**2 / 4 if self.stated_factor is None else self.stated_factor**2
        )
        self.effects, self.factors = np.zeros(sum(self.sizes)), np.zeros(len(log))

    def part(self, block: int, effects: np.ndarray | None = None) -> np.ndarray:
        first = sum(self.sizes[:block])
        return (self.effects if effects is None else effects)[first : first + self.sizes[block]]

    def by_auction(self, amounts: np.ndarray) -> np.ndarray:
        return np.bincount(self.auction, amounts, len(self.log))

    def fitted(self, effects: np.ndarray) -> np.ndarray:
        """For each bid, without the factor."""
        shared = self.design @ effects[self.sizes[_ADVERTISER] :]
        return effects[self.advertiser] + shared[self.auction]

    def improve(self) -> float:
        """One round. Returns the largest change of a deviation, as a share of the noise."""
        before = np.sqrt([self.noise**2, self.factor_variance, *self.variances])
        means = self.fitted(self.effects) + self.factors[self.auction]
        self.working = working = self._working(means)
        self._solve(working)
        residuals = working.responses - self.fitted(self.effects)
        self.sums = self.by_auction(working.weights * residuals)
        self.factors = self.sums * self._factor_posterior(working.totals)
        moved = working.responses - residuals + self.factors[self.auction] - means
        explained = working.weights @ moved**2
        self._move_variances(working, working.spread_score - explained)
        after = np.sqrt([self.noise**2, self.factor_variance, *self.variances])
        step = np.sqrt(explained / max(len(moved), 1)) / 3
        return max(float(np.abs(after - before).max()) / self.noise, step)

    def _working(self, means: np.ndarray) -> _Working:
        size, scores = len(means), Scores.zeros(len(means))
        noise, one_shape = np.full(size, self.noise), np.zeros(size, np.int64)
        score_bids(
            np.arange(size),
            self.bounds,
            means + self.offset,
            noise,
            one_shape,
            NORMAL[None],
            scores,
        )
        information = np.minimum(scores.information, 1.0)
        steps = np.clip(scores.mean / np.maximum(information, 1e-9), -_LONGEST_STEP, _LONGEST_STEP)
        weights = information / self.noise**2
        responses = means + self.noise * steps
        return _Working(responses, weights, float(scores.spread.sum()), self.by_auction(weights))

    def _factor_posterior(self, precisions: np.ndarray) -> np.ndarray:
        """The variance of an auction's factor, given its bids and the other effects."""
        return self.factor_variance / (1 + self.factor_variance * precisions)

    def _solve(self, working: _Working) -> None:
        """Henderson's equations (Z' V^-1 Z + G^-1) effects = Z' V^-1 y, by conjugate gradients."""
        weights, shrinking = working.weights, self._factor_posterior(working.totals)
        advertisers, priors = self.sizes[_ADVERTISER], np.repeat(1 / self.variances, self.sizes)

        def projected(amounts: np.ndarray) -> np.ndarray:
            sums = self.by_auction(weights * amounts)
            by_bid = weights * (amounts - (shrinking * sums)[self.auction])
            by_advertiser = np.bincount(self.advertiser, by_bid, advertisers)
            return np.append(by_advertiser, sums * (1 - shrinking * working.totals) @ self.design)

        own = weights * (1 - weights * shrinking[self.auction])
        shared = working.totals * (1 - shrinking * working.totals) @ self.design.power(2)
        diagonal = np.append(np.bincount(self.advertiser, own, advertisers), shared) + priors
        shape = len(priors), len(priors)
        self.effects, _ = cg(
            LinearOperator(shape, lambda x: projected(self.fitted(x)) + priors * x, dtype=float),
            projected(working.responses),
            self.effects,
            rtol=3e-4,
            maxiter=_SOLVER_STEPS,
            M=LinearOperator(shape, lambda x: x / diagonal, dtype=float),
        )

    def _move_variances(self, working: _Working, spread_score: float) -> None:
        """Each effect's precision is that of its bids, less what the other effects take of it."""
        log, weights, advertisers = self.log, working.weights, self.sizes[_ADVERTISER]
        variances, contexts = self.variances, self.sizes[_CONTEXT]
        own_doubt = 1 / (np.bincount(self.advertiser, weights, advertisers) + 1 / variances[0])
        own_leverage = weights * own_doubt[self.advertiser]
        self.precisions = self.by_auction(weights * (1 - own_leverage))
        by_auction = self.precisions / (1 + self.factor_variance * self.precisions)
        self.context_precisions = np.bincount(log.context, by_auction, contexts) * (
            self.contexts > 0
        )
        context_doubt = (
            1 / (self.context_precisions + 1 / variances[_CONTEXT]) * (self.contexts > 0)
        )
        factor_doubt = self._factor_posterior(self.precisions)
        left = 1 - factor_doubt * self.precisions  # of a context's error, once the factor is fitted
        shared_doubt = factor_doubt + left**2 * context_doubt[log.context]
        net = weights * np.maximum(1 - weights * (1 - own_leverage) * shared_doubt[self.auction], 0)

        def moved(block: int, precisions: np.ndarray) -> float:
            traces = precisions / (1 + variances[block] * precisions)
            return _scored(variances[block], self.part(block) / variances[block], traces)[0]

        advertiser_precisions = np.bincount(self.advertiser, net, advertisers)
        used = _degrees(advertiser_precisions, variances[_ADVERTISER]) + self.sizes[_SEGMENT]
        used += self.precisions @ shared_doubt
        by_context = self.context_precisions / (1 + variances[_CONTEXT] * self.context_precisions)
        self.column_precisions = [np.bincount(codes, by_context) for codes in self.columns]
        variances[_ADVERTISER] = moved(_ADVERTISER, advertiser_precisions)
        if self.contexts:
            variances[_CONTEXT] = moved(_CONTEXT, self.context_precisions * self._unexplained())
        for block, precisions in enumerate(self.column_precisions, _CONTEXT + 1):
            variances[block] = moved(block, precisions)
        if self.stated_factor is None:
            slopes = self.sums / (1 + self.factor_variance * working.totals)
            traces = by_auction * (1 - by_auction * context_doubt[log.context])
            self.factor_variance, self.factor_error = _scored(self.factor_variance, slopes, traces)
        degrees = max((len(weights) + weights.sum() * self.noise**2) / 2 - used, 0) + 3
        change = np.clip((spread_score + used) / degrees, -0.75, 3)
        self.noise = max(self.noise * float(np.sqrt(1 + change)), LEAST_SPREAD)

    def _column_doubts(self) -> np.ndarray:
        """The variance of each context's sum of column effects. Shape [contexts]."""
        doubts = np.zeros(self.sizes[_CONTEXT])
        for number, codes in enumerate(self.columns):
            prior = 1 / self.variances[_CONTEXT + 1 + number]
            doubts += 1 / (self.column_precisions[number][codes] + prior)
        return doubts

    def _unexplained(self) -> np.ndarray:
        """The share of a context's precision that the effects of its columns leave."""
        precisions = self.context_precisions / (
            1 + self.variances[_CONTEXT] * self.context_precisions
        )
        share = np.maximum(1 - precisions * self._column_doubts(), 0.01)
        return share / (1 + self.variances[_CONTEXT] * self.context_precisions * (1 - share))

    def result(self) -> LevelFit:
        levels, errors, slope = np.zeros(1), np.zeros(1), self.part(_TRAFFIC)[0]
        if self.contexts:
            levels = self.part(_CONTEXT) + slope * self.traffic[: self.contexts]
            for block, codes in enumerate(self.columns, _CONTEXT + 1):
                levels += self.part(block)[codes]
            unknown = 1 / (1 + self.variances[_CONTEXT] * self.context_precisions)
            variances = unknown * self.variances[_CONTEXT] + unknown**2 * self._column_doubts()
            levels = np.append(levels, slope * self.traffic[-1])
            errors = np.sqrt(np.append(variances, self.variances[_CONTEXT:].sum()))
        expected, totals = self.covariates @ self.part(_COVARIATES), self.working.totals
        # The advertisers' effects have taken a part of each auction's sum, as of its precision.
        residuals = self.sums / np.maximum(totals, 1e-12)
        residuals += (residuals - self.factors) * (totals / np.maximum(self.precisions, 1e-12) - 1)
        return LevelFit(
            advertisers=self.part(_ADVERTISER),
            segments=self.part(_SEGMENT) + self.offset,
            contexts=levels,
            errors=errors,
            noise=self.noise,
            factor=float(np.sqrt(self.factor_variance + np.var(expected))),
            factor_error=self.factor_error,
            residuals=residuals + expected,
            precisions=self.precisions,
            expected=expected,
        )


def _scored(variance: float, slopes: np.ndarray, traces: np.ndarray) -> tuple[float, float]:
    """A scoring step on a variance, and its standard error.

    `slopes` are the likelihood's in each effect, Z' P y, and `traces` their variances, the diagonal
    of Z' P Z. The step is (sum of slopes^2 - sum of traces) / (sum of traces^2).
    """
    information = float(traces @ traces)
    if information <= 0:
        return _LEAST_VARIANCE, np.inf
    step = (float(slopes @ slopes) - float(traces.sum())) / information
    return max(variance + step, variance / 10, _LEAST_VARIANCE), float(np.sqrt(2 / information))


def _degrees(precisions: np.ndarray, variance: float) -> float:
    """How many degrees of freedom random effects with these precisions use."""
    return float(np.sum(precisions * variance / (precisions * variance + 1)))


def _indicators(codes: np.ndarray, size: int) -> csr_array:
    return csr_array((np.ones(len(codes)), codes, np.arange(len(codes) + 1)), (len(codes), size))


def _log_traffic(log: AuctionLog, contexts: int) -> np.ndarray:
    """Centred log(1 + auctions) for each context and an unseen one. Busy ones may be dearer."""
    if contexts < _FEWEST_FOR_TREND:
        return np.zeros(contexts + 1)
    traffic = np.log1p(np.maximum(np.bincount(log.context, minlength=contexts + 1), 1))
    return traffic - traffic.mean()


def _covariates(log: AuctionLog) -> np.ndarray:
    """The logs of the bids' number and of the reserve, within contexts and segments."""
    has_reserve = log.reserve > 0
    reserves = np.log(log.reserve, np.zeros(len(log)), where=has_reserve)
    reserves[~has_reserve] = reserves[has_reserve].mean() if has_reserve.any() else 0.0
    columns = np.array([np.log(np.maximum(log.bidders, 1)), reserves])
    for column in columns:
        for codes in (log.context, log.segment) * 4:
            column -= (np.bincount(codes, column) / np.maximum(np.bincount(codes), 1))[codes]
    return (columns * (columns.std(axis=1, keepdims=True) > 0.02)).T
