"""The one error that users are meant to see."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from difflib import get_close_matches
from os import PathLike


class InputError(ValueError):
    """Input that cannot be used. The command line prints it and exits with status 2."""

    def __init__(
        self,
        cause: str,
        remedy: str = "",
        file: str | PathLike[str] | None = None,
        line: int | None = None,
    ) -> None:
        super().__init__(cause, remedy, file, line)
        self.cause, self.remedy, self.file, self.line = cause, remedy, file, line

    def __str__(self) -> str:
        place = [str(self.file)] if self.file is not None else []
        if self.line is not None:
            place.append(f"line {self.line}")
        prefix = f"{', '.join(place)}: " if place else ""
        return f"{prefix}{self.cause.rstrip('.')}. {self.remedy}".rstrip()


def did_you_mean(word: str, known: Iterable[str]) -> str:
    """A sentence that suggests the nearest known word, or else lists the first few."""
    names = list(known)
    if close := get_close_matches(word[:100], names[:10_000], n=1):
        return f"Did you mean {close[0]!r}?"
    return f"Choose from {', '.join(map(repr, names[:12]))}{', ...' if len(names) > 12 else '.'}"


def require_choice(what: str, value: str, choices: Collection[str]) -> None:
    if value not in choices:
        raise InputError(f"{value!r} is not a choice of {what}", did_you_mean(value, choices))
