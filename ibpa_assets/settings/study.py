"""From settings to the library's own descriptions of what to fit and simulate."""

from __future__ import annotations

from dataclasses import replace

from ibpa_assets.auction.mechanisms import IBPA_RESAMPLED, mechanisms_where
from ibpa_assets.counterfactual import Study
from ibpa_assets.errors import InputError
from ibpa_assets.market import Counts, Market
from ibpa_assets.pricing import CurveSettings
from ibpa_assets.settings.model import Settings

_SCORING_PER_FITTING_DRAW = 8
# The fields of `CurveSettings` that buy precision with time.
_EFFORT = ("levels", "draws", "scoring_draws", "bands", "refinements")
# Standard errors of an uplift at which simulations stop, unless the user has set `auctions`: one
# in the last digit that the report prints, and for sweeps well under their coarse menus' error.
MAIN_PRECISION, SWEEP_PRECISION = 0.001, 0.003


def study_of(settings: Settings) -> Study:
    """The main comparison."""
    curves = CurveSettings(
        menus=settings.menus,
        solver=settings.solver,
        levels=settings.levels,
        draws=settings.draws,
        scoring_draws=_SCORING_PER_FITTING_DRAW * settings.draws,
        generations=settings.generations,
        utility_weight=settings.utility_weight,
    )
    study = Study(
        curves=curves,
        auctions=settings.auctions,
        equilibrium=settings.equilibrium,
        billing=settings.billing,
        utility_floor=settings.utility_floor,
        adds_robust=False,  # it has assets of its own, so that only they depend on the doubt
    )
    added = [IBPA_RESAMPLED] if settings.compare_resampled else []
    added += mechanisms_where(role="optional", rule=settings.rule)
    return replace(study, mechanisms=tuple(dict.fromkeys([*study.mechanisms, *added])))


def coarse_study_of(settings: Settings) -> Study:
    """For steps that repeat the comparison: coarse, and never finer than the main one."""
    main, coarse = study_of(settings), Study.coarse()
    curves, auctions = replace(main.curves, solver="gradient"), main.auctions
    if settings.effort != "full":
        least = {name: min(getattr(curves, name), getattr(coarse.curves, name)) for name in _EFFORT}
        curves = replace(curves, **least)
        auctions = min(auctions, coarse.auctions)
    return replace(main, curves=curves, auctions=auctions, mechanisms=coarse.mechanisms)


def precision_of(settings: Settings, precision: float) -> float | None:
    """None, which simulates every auction, if the user chose their number or full effort."""
    is_chosen = "auctions" in settings.model_fields_set or settings.effort == "full"
    return None if is_chosen else precision


def as_simulated(market: Market, settings: Settings) -> Market:
    """An estimated market, with the slot count that the settings ask for."""
    if settings.slots is None:
        return market
    if settings.slots > (known := len(market.slot_effects)):
        source = " (from the preset)" if settings.preset else ""
        raise InputError(
            f"slots is {settings.slots}{source}, but the click effects of only {known} are known",
            f"Give a click report that covers more slots, or set --slots to {known} or fewer.",
        )
    return replace(market, slots=Counts.of({settings.slots: 1.0}))
