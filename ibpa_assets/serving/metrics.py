"""What the server tells Prometheus."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from prometheus_client import CollectorRegistry, Histogram, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from ibpa_assets.protocol.messages import ShownAd
from ibpa_assets.serving.desk import Desk
from ibpa_assets.serving.lineup import Decision

_SECONDS = (0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.5, 2.5)
_TOTALS = {
    "ibpa_auctions": "Auctions decided.",
    "ibpa_bids": "Bids that took part.",
    "ibpa_newcomer_bids": "Bids priced on the default curve.",
    "ibpa_shadow_failures": "Auctions that the shadow plan could not run.",
    "ibpa_ads_shown": "Slots filled.",
    "ibpa_expected_revenue": "Sum of the winners' prices per impression.",
}
# By name: the label, and the description.
_LABELLED = {
    "ibpa_unseen_context_auctions": (
        "context",
        "Auctions under a plan with contexts, whose context is unknown to it or missing.",
    ),
    "ibpa_arm_auctions": ("arm", "Auctions in each arm of a pilot, and in the shadow."),
    "ibpa_arm_ads_shown": ("arm", "Slots that each arm filled."),
    "ibpa_arm_expected_revenue": ("arm", "Sum of each arm's prices per impression."),
    "ibpa_lenient": ("kind", "Bids dropped, and requests with ignored segments or a fallback."),
}
_NOT_ADDED = {"ibpa_plan_info", "ibpa_standing_bids", "ibpa_problems", "process_max_fds"}


class Metrics:
    """No label takes its value from a request, so the number of series is bounded."""

    def __init__(self, desk: Desk, problems: Callable[[], int]) -> None:
        self._desk, self._problems = desk, problems
        self._totals = dict.fromkeys(_TOTALS, 0.0)
        self._labelled: dict[str, dict[str, float]] = {n: defaultdict(float) for n in _LABELLED}
        self._labelled["ibpa_unseen_context_auctions"].update(unknown=0, missing=0)
        self._labelled["ibpa_lenient"].update(dropped_bids=0, ignored_segments=0, fallback=0)
        self._registry = CollectorRegistry()
        self._registry.register(self)
        ProcessCollector(registry=self._registry)
        self._seconds = Histogram(
            "ibpa_request_seconds",
            "Time from a request's headers to its answer.",
            ["route", "status"],
            buckets=_SECONDS,
            registry=self._registry,
        )

    def count_auction(self, decision: Decision) -> None:
        checked, outcome = decision.routed.checked, decision.outcome
        totals, winners = self._totals, outcome["winners"]
        totals["ibpa_auctions"] += 1
        totals["ibpa_bids"] += len(checked.entrants.names)
        totals["ibpa_newcomer_bids"] += len(checked.entrants.newcomers)
        totals["ibpa_ads_shown"] += len(winners)
        totals["ibpa_expected_revenue"] += (revenue := _revenue(winners))
        if "unseen_context" in outcome:
            kind = "unknown" if checked.request.context else "missing"
            self._labelled["ibpa_unseen_context_auctions"][kind] += 1
        if "arm" in outcome:
            self._count_arm(outcome["arm"], len(winners), revenue)
        if leniency := checked.leniency:
            counts = self._labelled["ibpa_lenient"]
            counts["dropped_bids"] += len(leniency.get("dropped_bids", ()))
            counts["ignored_segments"] += "ignored_segments" in leniency
            counts["fallback"] += "fallback" in leniency
        if shadow := decision.remarks.get("shadow"):
            if "error" in shadow:
                totals["ibpa_shadow_failures"] += 1
            else:
                self._count_arm("shadow", len(shadow["winners"]), _revenue(shadow["winners"]))

    def _count_arm(self, arm: str, ads: int, revenue: float) -> None:
        self._labelled["ibpa_arm_auctions"][arm] += 1
        self._labelled["ibpa_arm_ads_shown"][arm] += ads
        self._labelled["ibpa_arm_expected_revenue"][arm] += revenue

    def count_request(self, route: str, status: int, seconds: float) -> None:
        self._seconds.labels(route, status).observe(seconds)

    def collect(self) -> Iterator[Metric]:
        for name, description in _TOTALS.items():
            yield CounterMetricFamily(name, description, self._totals[name])
        yield CounterMetricFamily("ibpa_retries", "Retries answered again.", self._desk.repeated)
        for name, (label, description) in _LABELLED.items():
            family = CounterMetricFamily(name, description, labels=[label])
            for value, count in self._labelled[name].items():
                family.add_metric([value], count)
            yield family
        in_force = self._desk.lineup.main
        plan, labels = in_force.plan, ["plan", "rule", "mechanism"]
        info = GaugeMetricFamily("ibpa_plan_info", "The plan in force.", labels=labels)
        info.add_metric([plan.hash, plan.rule, plan.mechanism or "unknown"], 1)
        yield info
        yield GaugeMetricFamily(
            "ibpa_standing_bids", "Standing bids stored.", len(in_force.standing_bids)
        )
        yield GaugeMetricFamily("ibpa_problems", "Problems listed by /health.", self._problems())

    def families(self) -> list[Metric]:
        return list(self._registry.collect())


@dataclass(eq=False)
class _Sum:
    """The metrics of a server's workers as one, with those of the worker that answers first."""

    workers: Sequence[list[Metric]]

    def collect(self) -> Iterator[Metric]:
        for own in self.workers[0]:
            alike = [each for worker in self.workers for each in worker if each.name == own.name]
            values = defaultdict(list)
            for family in alike:
                for sample in family.samples:
                    values[sample.name, tuple(sample.labels.items())].append(sample.value)
            total = Metric(own.name, own.documentation, own.type)
            for (name, labels), found in values.items():
                total.add_sample(name, dict(labels), _combined(name, found))
            yield total


def _combined(name: str, values: list[float]) -> float:
    if name.endswith(("_created", "_start_time_seconds")):
        return min(values)
    return values[0] if name in _NOT_ADDED else sum(values)


def render(workers: Sequence[list[Metric]]) -> bytes:
    registry = CollectorRegistry()
    registry.register(_Sum(workers))
    return generate_latest(registry)


def _revenue(winners: list[ShownAd]) -> float:
    return sum([ad["price_per_impression"] for ad in winners])
