"""What kind of revenue curve to fit, and how much effort to spend on it."""

from __future__ import annotations

from dataclasses import dataclass

from ibpa_assets.errors import InputError, require_choice

MENUS = ("additive", "bundles", "lotteries")
GRADIENT, GENETIC = SOLVERS = ("gradient", "genetic")
# What finds the menus where neither of those applies. See `CurveSettings.solver_for`.
POSTED_PRICES, TWO_PART, LINEAR_PROGRAMME = "posted prices", "two-part search", "linear programme"
CAPS = ("average", "matched")
_RANGES = {
    "levels": (2, 2000),
    "draws": (256, 2**20),
    "scoring_draws": (256, 2**22),
    "utility_weight": (0, 1),
    "bands": (1, 256),
    "generations": (1, 10**6),
    "refinements": (0, 8),
}


@dataclass(frozen=True)
class CurveSettings:
    """What kind of menus to fit, and how finely.

    Attributes:
        menus: "additive" (an entry fee and a price for each segment), "bundles" (a price for each
            bundle of segments) or "lotteries" (any shares of the segments).
        solver: "gradient", or "genetic" for the paper's.
        levels: How many caps the curve has a menu for.
        draws: The value vectors that menus are fitted on.
        scoring_draws: The other value vectors that menus are then scored on.
        utility_weight: The objective is revenue plus this times advertiser utility.
        bands: In a population, the most ranges of scale times quality with menus of their own.
        generations: The most that the genetic solver runs at each cap.
        refinements: How many times the gradient solver shrinks its smoothing.
    """

    menus: str = "additive"
    solver: str = "gradient"
    levels: int = 100
    draws: int = 8192
    scoring_draws: int = 65536
    utility_weight: float = 0.0
    bands: int = 16
    generations: int = 300
    refinements: int = 3

    def __post_init__(self) -> None:
        require_choice("menus", self.menus, MENUS)
        require_choice("solver", self.solver, SOLVERS)
        for name, (least, most) in _RANGES.items():
            if not least <= getattr(self, name) <= most:
                cause = f"{name} cannot be {getattr(self, name)}"
                raise InputError(cause, f"Use a value from {least} to {most}.")

    @property
    def block_draws(self) -> int:
        """Draws behind a mean over segments. The bundle and OPT-SB must rest on the same ones."""
        return max(self.draws, self.scoring_draws // 2)

    def solver_for(self, groups: int, segments: int) -> str:
        """What really finds the menus for this many groups of bidders and segments.

        With one segment Myerson's price is the best of all menus. The genetic solver, and the
        gradient solver's additive menus, are for one advertiser at a time.
        """
        if segments == 1:
            return POSTED_PRICES
        if self.menus == "lotteries":
            return LINEAR_PROGRAMME
        if self.solver == GENETIC and groups == 1:
            return GENETIC
        if self.refinements and (groups == 1 or self.menus == "bundles"):
            return GRADIENT
        return TWO_PART

    @classmethod
    def coarse(cls) -> CurveSettings:
        """Quick settings for bootstraps and sweeps, which fit many markets."""
        return cls(levels=20, draws=2048, scoring_draws=8192, bands=6, refinements=0)
