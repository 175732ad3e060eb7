"""What a step of the analysis has to say about its own result."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NamedTuple


class Verdict(NamedTuple):
    passed: bool
    message: str


class Remark(NamedTuple):
    """A warning is a reason to doubt the result. Any other remark says how it was made."""

    message: str
    is_warning: bool


class Effort(NamedTuple):
    """How finely a step fitted and simulated. It is `coarse` if the main comparison is finer."""

    levels: int
    draws: int
    auctions: int
    repeats: int
    coarse: bool


@dataclass
class Findings:
    """The verdict of each named check, remarks in the order made, and figures worth showing.

    A `headline` is worth telling the user at once, though later steps may still qualify it.
    """

    verdicts: dict[str, Verdict] = field(default_factory=dict)
    remarks: list[Remark] = field(default_factory=list)
    facts: dict[str, Any] = field(default_factory=dict)
    effort: Effort | None = None
    headline: str | None = None

    def check(self, name: str, passed: Any, message: str) -> None:
        self.verdicts[name] = Verdict(bool(passed), message)

    def note(self, message: str) -> None:
        self.remarks.append(Remark(message, is_warning=False))

    def warn(self, message: str) -> None:
        self.remarks.append(Remark(message, is_warning=True))

    def show(self, **facts: Any) -> None:
        self.facts.update(facts)

    @property
    def notes(self) -> list[str]:
        return [remark.message for remark in self.remarks if not remark.is_warning]

    @property
    def warnings(self) -> list[str]:
        """Every reason for doubt: the warnings, and then the checks that failed."""
        warned = [remark.message for remark in self.remarks if remark.is_warning]
        return warned + [v.message for v in self.verdicts.values() if not v.passed]
