"""How results show themselves: a summary in a terminal, and a table in a notebook."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from html import escape
from typing import TYPE_CHECKING, ClassVar

if TYPE_CHECKING:
    import pandas as pd

_MOST_ROWS = 40  # a longer table shows its two ends, and `to_frame()` has the rest
_MISSING = "-"


class Displayed(ABC):
    """A result that prints as a heading over a table.

    A subclass gives `to_frame` and `heading`. A dataclass must say `repr=False`, or it writes a
    `__repr__` of its own over this one.
    """

    # The columns to show, each with its format specification. Empty shows them all.
    shown_columns: ClassVar[Mapping[str, str]] = {}

    @abstractmethod
    def to_frame(self) -> pd.DataFrame:
        """The result as a table."""

    @abstractmethod
    def heading(self) -> str:
        """Plain text that says what the table holds. It may have several lines."""

    def __repr__(self) -> str:
        table = self._formatted().to_string(index=False, max_rows=_MOST_ROWS)
        return f"{self.heading()}\n{table}"

    def _repr_html_(self) -> str:
        heading = "<br>".join(escape(line) for line in self.heading().splitlines())
        table = self._formatted().to_html(index=False, max_rows=_MOST_ROWS, border=0, escape=True)
        return f"<p>{heading}</p>\n{table}"

    def _formatted(self) -> pd.DataFrame:
        """The shown columns, with every cell as text."""
        import pandas as pd

        frame = self.to_frame()
        formats = self.shown_columns or dict.fromkeys(frame.columns, "")
        return pd.DataFrame(
            {
                column: [
                    _MISSING if missing else _cell(value, specification)
                    for value, missing in zip(frame[column], frame[column].isna(), strict=True)
                ]
                for column, specification in formats.items()
                if column in frame
            }
        )


def _cell(value: object, specification: str) -> str:
    return format(value, specification or (".5g" if isinstance(value, float) else ""))
