"""Bringing a file's bids, reserves and prices to one basis: per click, or per thousand impressions.

With click rate r, a price p per click is 1000 r p per thousand impressions. An auction has one
reserve for all its bidders, whose click rates differ. So it is the bids that are converted, to the
basis of the reserve.
"""

from __future__ import annotations

from dataclasses import dataclass

from ibpa_assets.errors import InputError
from ibpa_assets.ingest.reading.headers import quoted
from ibpa_assets.ingest.reading.kinds import header_key
from ibpa_assets.ingest.reading.layout import Layout
from ibpa_assets.ingest.reading.raw import RawTable
from ibpa_assets.settings.phrases import PER_CLICK, PER_THOUSAND
from ibpa_assets.warehouse.sql import literal

ROW_BASIS = "price_basis(bid_type_cell)"


@dataclass(frozen=True)
class Basis:
    """`written` holds the bases of the file's bids, and is empty if nothing says what they are."""

    layout: Layout
    written: frozenset[str]

    @classmethod
    def by_header(cls, layout: Layout) -> Basis:
        return cls(layout, frozenset(filter(None, [layout.unit("bid").per])))

    @property
    def target(self) -> str | None:
        """The basis of all money once it is read."""
        if not self.written:
            return None
        of_bids = PER_CLICK if PER_CLICK in self.written else PER_THOUSAND
        return self.layout.unit("reserve").per or of_bids

    @property
    def converts(self) -> bool:
        return bool(self.written - {self.target})

    @property
    def drops_quality(self) -> bool:
        """Whether `quality` is a click rate, which does not multiply a bid per thousand."""
        name = self.layout.names.get("quality", "")
        is_click_rate = self.converts or (
            "ctr" in header_key(name) and name not in self.layout.renamed
        )
        return self.target == PER_THOUSAND and is_click_rate

    def converted(self, column: str, amount: str, click_rate: str) -> str:
        """SQL for a bid or a price paid on the target basis. It is NULL without a click rate."""
        stated = self.layout.unit(column).per if column == "price_paid" else None
        bases = {stated} if stated and self.written else self.written
        if not bases - {self.target}:
            return amount
        basis = literal(min(bases)) if len(bases) == 1 else ROW_BASIS
        clicks_a_thousand = f"(1000 * nullif({click_rate}, 0))"
        operator = "*" if self.target == PER_THOUSAND else "/"
        factor = f"if({basis} = '{self.target}', 1, {clicks_a_thousand})"
        return f"({amount}) {operator} {factor}"

    def no_click_rate(self, table: RawTable) -> InputError:
        names = self.layout.names
        remedy = "Name a column of predicted click rates with --column quality=THEIRS, or "
        if len(self.written) > 1:
            cause = "some bids are per click and others per thousand impressions"
            remedy += f"keep one kind with --where {quoted(names['bid_type'] + '=CPC')}."
        else:
            (per,) = self.written
            cause = f"{names['bid']!r} is per {per} and {names['reserve']!r} is per {self.target}"
            remedy += f'set units = {{ reserve = "per {per}" }} if both are per {per}.'
        return table.error(f"{cause}, and comparing them takes a click rate", remedy)


def currency_fragments(layout: Layout) -> dict[str, str]:
    """SQL for the currencies that a file gives its columns, for rows that name none."""
    default = ""
    if layout.platform and {"currency", "reserve_currency"} & set(layout.parts):
        default = layout.platform.default_currency
    of_bids = max(layout.unit(c).currency for c in layout.kind.stand_ins(layout.kind.amount))
    of_reserves = layout.unit("reserve").currency
    of_prices = layout.unit("price_paid").currency
    return {
        "header_currency": literal(of_bids or default),
        # NULL stands for the currency of the row's bid.
        "header_reserve_currency": _unless(of_reserves or default, of_bids),
        "header_price_currency": _unless(of_prices, of_bids),
    }


def _unless(currency: str, same: str) -> str:
    return literal(currency) if currency and currency != same else "NULL::VARCHAR"
