"""Marketplaces with a known uplift, made without the package's own models."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ibpa_assets.pilot.design import Forecast, Wishes, design_pilot
from ibpa_assets.pilot.inference import REDRAWS
from ibpa_assets.pilot.measuring import PilotTraffic, measure
from ibpa_assets.pilot.past import Past
from ibpa_assets.pilot.terms import Pilot

DAY, START = 86_400, 20_000 * 86_400


@dataclass(frozen=True)
class World:
    """Keywords with Zipf traffic and lognormal prices. Prices drift, and have daily shocks.

    Attributes:
        uneven: How far the plan's uplift differs between keywords, as a share of it.
        hourly: The size of a daily cycle in prices, and of each hour's shock.
    """

    seed: int
    contexts: int = 120
    a_day: int = 3000
    drift: float = 0.08
    shock: float = 0.08
    uneven: float = 0.5
    hourly: float = 0.0
    past_days: int = 28

    @cached_property
    def keywords(self):
        rng = np.random.default_rng(self.seed)
        shares = 1 / np.arange(2, self.contexts + 2)
        shares, prices = shares / shares.sum(), rng.lognormal(0, 0.6, self.contexts)
        return shares, prices, 1 + self.uneven * rng.uniform(-1, 1, self.contexts)

    def draw(self, days, rng):
        """Each request's time, keyword and revenue under today's auction."""
        shares, prices, _ = self.keywords
        times = np.sort(rng.uniform(0, days * DAY, days * self.a_day))
        day, hour = (times // DAY).astype(int), (times // 3600).astype(int)
        context = rng.choice(self.contexts, len(times), p=shares)
        spells = rng.lognormal(0, self.drift, (days // 14 + 1, self.contexts))
        level = (
            spells[day // 14, context]
            * rng.lognormal(0, self.shock, (days, self.contexts))[day, context]
        )
        level *= rng.lognormal(0, self.hourly / 4, days * 24)[hour]
        level *= 1 + self.hourly * np.sin(2 * np.pi * hour / 24)
        revenue = prices[context] * level * rng.lognormal(-0.32, 0.8, len(times))
        return START + times, context, revenue

    def pilot(self, uplift, seed=0, **wishes):
        rng = np.random.default_rng([self.seed, seed, 1])
        times, context, revenue = self.draw(self.past_days, rng)
        today = np.array([revenue, revenue, np.ones(len(times)), np.ones(len(times))])
        gains = today * uplift * self.keywords[2][context]
        past = Past(self.names, ["all"], times // DAY, context, 0 * context, today, gains)
        wishes = Wishes(**{"share": 0.2, "days": 14, "seed": seed} | wishes)
        forecast, daily = Forecast(uplift, 0, 2 * uplift), revenue.sum() / self.past_days
        split, baseline, promise = design_pilot(past, wishes, forecast, daily)
        fixed = {"currency": "USD", "per_thousand": False, "capped": [], "days": wishes.days}
        return Pilot(
            treatment="a", control="b", promise=promise, split=split, baseline=baseline, **fixed
        )

    @property
    def names(self):
        return [f"k{number}" for number in range(self.contexts)]

    def traffic(self, pilot, uplift, rng, days=None):
        """And the uplift that a launch would have on the measured keywords, and each day's gain."""
        times, context, revenue = self.draw(days or pilot.days, rng)
        split = pilot.split
        units = np.array([split.contexts.get(name, -1) for name in self.names])[context]
        if split.by != "context":
            buckets = rng.integers(len(split.treated), size=len(times))
            units = split.blocks(times).astype(int) if split.by == "time" else buckets
        gains = revenue * uplift * self.keywords[2][context]
        truth = gains[units >= 0].sum() / revenue[units >= 0].sum()
        gains *= split.arms(units)
        names = {"context": self.names, "segment": ["all"], "advertiser": ["everyone"]}
        ones = np.ones(len(times), int)
        traffic = PilotTraffic(
            names, times, units, context, 0 * ones, ones, ones, 0 * ones, revenue + gains
        )
        return traffic, truth, np.bincount(((times - START) // DAY).astype(int), gains)


def independent_requests_expand(pilot, traffic):
    """Whether a daily 95% interval for the difference of means ever lies above zero."""
    rates = np.array([pilot.baseline.contexts[name][0] for name in traffic.names["context"]])
    ratios, treated = traffic.spend / rates[traffic.contexts], pilot.split.arms(traffic.units)
    for day in range(7, pilot.days + 1):
        seen = (traffic.times < START + day * DAY) & (traffic.units >= 0)
        ours, theirs = ratios[seen & treated], ratios[seen & ~treated]
        error = np.sqrt(ours.var() / len(ours) + theirs.var() / len(theirs))
        if ours.mean() - theirs.mean() > 1.96 * error:
            return True
    return False


def try_pilots(world, by, pilots, redraws=REDRAWS):
    """Pilots of one design: with no effect, one near the detectable, and a loss of 20%."""
    least = world.pilot(0.1, by=by).promise.detectable
    designed, rows = world.pilot(uplift := 0.8 * least, by=by), []
    for number in range(pilots):
        rng = np.random.default_rng([world.seed, number, 2])
        arms = designed.split.redraw(np.arange(len(designed.split.treated)), 100, rng)[0]
        pilot = replace(
            designed, split=replace(designed.split, treated="".join(np.where(arms, "1", "0")))
        )

        def read(world, uplift, pilot=pilot, rng=rng):
            traffic, truth, gains = world.traffic(pilot, uplift, rng)
            looks = measure(pilot, traffic, np.inf, redraws).looks
            return traffic, truth, gains, looks, [look.verdict for look in looks] + ["stop"]

        traffic, _, _, looks, said = read(world, 0.0)
        row = {"no effect: expands": "expand" in said}
        row["no effect: requests as independent"] = independent_requests_expand(pilot, traffic)
        row["no effect: split fails"] = not all(look.split_as_designed for look in looks)
        _, truth, _, looks, said = read(world, uplift)
        bounded = [look for look in looks if look.low is not None]
        row["always covered"] = all(k.low <= truth <= (k.high or np.inf) for k in bounded)
        row["power"] = "expand" in said[: said.index("stop")]
        row["promised"] = pilot.promise.power
        _, _, gains, _, said = read(replace(world, uneven=0.0), -0.2)
        lost = -gains[: said.index("stop") + 1].sum()
        row["stopped within the loss"] = "stop" in said[:-1] and lost <= pilot.promise.most_loss
        rows.append(row)
    return rows


def summary(rows):
    return {key: float(np.mean([row[key] for row in rows])) for key in rows[0]}
