"""What stays frozen from the launch: its day, the first plan's market, and the bids before it."""

from __future__ import annotations

from datetime import date
from pathlib import Path

from ibpa_assets.auction import Plan
from ibpa_assets.core.files import write_atomically
from ibpa_assets.errors import InputError
from ibpa_assets.learning.launch import KEPT, NAMED, PUBLISHED, Launch
from ibpa_assets.market import Market
from ibpa_assets.market.loading import load_market
from ibpa_assets.rehearsal.auctions import BeforeLaunch
from ibpa_assets.rehearsal.storage import load_before_launch, save_auctions
from ibpa_assets.warehouse import Home


class LaunchRecord:
    """The home's folder `launch`. It outlives the first decision logs and the bids before them."""

    def __init__(self, home: Home) -> None:
        self._day_file = home.root / "launch" / "day.txt"
        self.market_file = home.root / "launch" / "market.npz"
        self._auctions_file, self._published = home.root / "launch" / "auctions.npz", home.auctions

    def auctions(self) -> BeforeLaunch | None:
        """Those that were kept, or else those of the last release if that came before launch."""
        is_kept = self._auctions_file.exists()
        return load_before_launch(self._auctions_file if is_kept else self._published)

    def keep(self, market: Market, auctions: BeforeLaunch | None) -> None:
        market.save(self.market_file)
        if auctions is not None:
            save_auctions(auctions, self._auctions_file)

    def day(self) -> date | None:
        if not self._day_file.exists():
            return None
        try:
            return date.fromisoformat(self._day_file.read_text(errors="replace").strip())
        except ValueError:
            remedy = "Write the launch day in it, such as 2025-08-01."
            raise InputError("the file is damaged", remedy, self._day_file) from None

    def keep_day(self, day: date) -> None:
        self._day_file.parent.mkdir(exist_ok=True)
        write_atomically(self._day_file, f"{day}\n".encode(), 0o644)


def stored_launch(home: Home, named: Path | None, first_plan: Plan) -> Launch | None:
    """The market that the user `named`, or else the best that the home has and suits the plan."""
    if named is not None:
        if not (launch := Launch(load_market(named), NAMED)).suits(first_plan):
            cause = "this market has other segments or advertisers than the plan that served"
            raise InputError(cause, "Name the market that the plan was fitted to.", named)
        return launch
    files = {KEPT: LaunchRecord(home).market_file, PUBLISHED: home.published / "market.npz"}
    stored = (Launch(Market.load(path), source) for source, path in files.items() if path.exists())
    return next((launch for launch in stored if launch.suits(first_plan)), None)
