"""Which mechanism to design, how hard to work on it, where, and when."""

from __future__ import annotations

from datetime import date
from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import BeforeValidator, Field, field_validator, model_validator

from ibpa_assets.auction.mechanisms import PLAN_RULES
from ibpa_assets.market.pricing_rules import EQUILIBRIA
from ibpa_assets.settings.logs import Day
from ibpa_assets.settings.section import Location, Section

if TYPE_CHECKING:  # a type checker cannot read choices out of a table
    RuleName = str
    Equilibrium = str
else:
    RuleName = Literal[tuple(PLAN_RULES)]
    Equilibrium = Literal[tuple(EQUILIBRIA)]

OptionalStep = Literal[
    "audit",
    "backtest",
    "bootstrap",
    "correlation",
    "disclosure",
    "frontier",
    "information",
    "sensitivity",
    "stress",
]

PRESETS: dict[str, dict[str, Any]] = {
    "paper": {
        "priors": "pooled",
        "valuation_rule": "intervals",
        "icc_repair": "printed",
        "adjust_slot_effects": False,
        "correlation": 0.0,
        "outlier_share": 0.0,
        "cap_quantile": 1.0,
        "top_piece": "paper",
        "slots": 8,
        "menus": "additive",
        "solver": "genetic",
        "equilibrium": "highest",
        "rule": "published",
    }
}


def _words(value: Any) -> Any:
    """Accept "a,b" as well as a list, whose items may hold commas too."""
    items = [value] if isinstance(value, str) else value
    if not isinstance(items, list | tuple) or not all(isinstance(item, str) for item in items):
        return value
    return sorted({word.strip().lower() for item in items for word in item.split(",")} - {""})


class _MechanismSettings(Section):
    preset: Literal["paper"] | None = Field(
        None,
        description="`paper` gives every key that you leave unset the paper's own choice.",
        examples=["paper"],
    )
    rule: RuleName | None = Field(
        None,
        description="The rule of the run's plan. Unset, the advised plan's, or else `robust`. "
        + " ".join(f"`{rule.name}` is {rule.description}." for rule in PLAN_RULES.values()),
        examples=["robust"],
    )
    billing: Literal["proportional", "flat"] | None = Field(
        None,
        description="Unset, `published` bills flat and the truthful rules in proportion to bids.",
        examples=["flat"],
    )
    menus: Literal["additive", "bundles", "lotteries"] = Field(
        "additive", description="The menu class. Only `additive` suits more than a few segments."
    )
    solver: Literal["gradient", "genetic"] = Field(
        "gradient", description="`genetic` is the paper's solver, and far slower."
    )
    levels: int = Field(100, ge=2, le=1000, description="Points on each revenue curve.")
    draws: int = Field(
        8192,
        ge=256,
        le=2**19,
        description="Value draws that each menu is fitted on. Eight times as many score it.",
    )
    generations: int = Field(
        300, ge=1, le=100_000, description="Generations of the genetic solver at each level."
    )
    utility_weight: float = Field(
        0.0, ge=0, le=1, description="The weight of advertiser utility, beside revenue's 1."
    )
    utility_floor: float | None = Field(
        None,
        ge=0,
        description="The least advertiser welfare per auction that the IBPA rules must leave."
        " Finding the weight that meets it takes about ten fits.",
        examples=[0.02],
    )

    @model_validator(mode="before")
    @classmethod
    def _under_preset(cls, data: Any) -> Any:
        chosen = data.get("preset") if isinstance(data, dict) else None
        return PRESETS.get(chosen, {}) | data if isinstance(chosen, str) else data


class _SimulationSettings(Section):
    auctions: int = Field(
        1_000_000,
        ge=100,
        le=10**10,
        description="Auctions to simulate for the comparison. The default is only a limit: it stops"
        " at a standard error of 0.1 points on the uplift. Any other number is simulated in full.",
    )
    slots: int | None = Field(
        None,
        ge=1,
        description="Simulate this many slots in every auction. Unset, they vary as in the logs.",
        examples=[8],
    )
    equilibrium: Equilibrium | None = Field(
        None,
        description="How today's bidders play. Unset, as the estimated market says.",
        examples=["lowest"],
    )
    compare_resampled: bool = Field(False, description="Add `IBPA-resampled` to the comparison.")
    effort: Literal["coarse", "full"] = Field(
        "coarse",
        description="How finely the sweeps, the bootstrap and the sensitivity table fit and"
        " simulate. `full` is as the main comparison does, and many times slower.",
    )
    audit_types: int = Field(
        128, ge=4, le=100_000, description="Bidder types whose lies the incentive audit searches."
    )
    audit_draws: int = Field(
        16_000, ge=100, le=10**7, description="Fresh auctions that score each type's best lie."
    )
    skip: Annotated[tuple[OptionalStep, ...], BeforeValidator(_words)] = Field(
        (),
        description="Steps to leave out. A plan cannot pass promotion without `audit`,"
        " `backtest` and `stress`.",
        examples=[["disclosure", "information"]],
    )
    decision_only: bool = Field(
        False,
        description="Compute only what the recommendation and the plan need, which come out the"
        " same. It leaves out the sweeps, the other mechanisms and the checks that decide nothing.",
    )
    synthetic: bool = Field(False, description="Mark the logs as made up, wherever results show.")
    workers: int | None = Field(
        None, ge=1, le=4096, description="Local processes. Unset, every core.", examples=[4]
    )
    scheduler: str | None = Field(
        None,
        description="A Dask scheduler to compute on, in place of local processes.",
        examples=["tcp://127.0.0.1:8786"],
    )


class _ScheduleSettings(Section):
    inbox: Location | None = Field(
        None,
        description="A folder to watch for bids and click reports. Setting it turns on the sensor,"
        " the schedule and daily partitions.",
        examples=["inbox"],
    )
    settle_seconds: int = Field(
        60, ge=0, le=86_400, description="How long an inbox file must stay unchanged to be read."
    )
    schedule: str = Field("0 6 * * *", description="When to re-estimate: cron, in `time_zone`.")
    partitions_from: Day | None = Field(
        None,
        description="The first daily partition. Setting it turns partitions on without an inbox."
        " Unset, 1 January of last year.",
        examples=[date(2025, 5, 17)],
    )
    warm_start: bool | None = Field(
        None,
        description="Start each changed curve from its last fit, which is faster but makes results"
        " depend a little on earlier runs. Unset, only with an inbox.",
        examples=[True],
    )
    revenue_tolerance: float = Field(
        0.0,
        ge=0,
        le=1,
        description="The share of revenue that a new plan may lose to the current one, beyond"
        " simulation error, and still be promoted.",
    )
    require_approval: bool = Field(
        False,
        description="A new plan waits for `ibpa plans promote`, though it passed every check.",
    )
    approval_limit: float | None = Field(
        None,
        gt=0,
        description="A new plan also waits if it changes the spend or clicks of an advertiser with"
        " 5% of revenue by more than this share.",
        examples=[0.25],
    )
    drift_tolerance: float = Field(
        0.1,
        gt=0,
        le=1,
        description="Warn when segment shares or values are this far from the last published run.",
    )
    plan_name: str = Field(
        "ibpa-plan",
        pattern=r"^[A-Za-z0-9][A-Za-z0-9_.-]{0,99}$",
        description="The plan's name in MLflow's registry. Homes on one server need one each.",
    )

    @field_validator("schedule")
    @classmethod
    def _five_fields(cls, cron: str) -> str:
        if len(cron.split()) != 5:
            raise ValueError('write minute, hour, day, month and weekday, such as "0 6 * * *"')
        return " ".join(cron.split())


class PipelineSettings(_ScheduleSettings, _SimulationSettings, _MechanismSettings):
    """Everything after estimation. Fields are collected from the last base to the first."""
