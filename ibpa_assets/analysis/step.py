"""`step`: a function that says, in its signature, all that its result depends on.

The parameter `options` is a dataclass whose fields are keys of ibpa.toml, and `run_tasks` spreads
work over cores. Every other parameter is an earlier step's result, known by its type. A step is
skipped if one of those is None, unless its type allows that.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from functools import cached_property, partial
from types import NoneType, UnionType
from typing import Any, Generic, NamedTuple, Protocol, TypeVar, get_args, get_type_hints

from ibpa_assets.core.findings import Findings
from ibpa_assets.core.tasks import RunTasks

Result = TypeVar("Result")
Options = TypeVar("Options")


class Keys(Protocol):
    """A value for every key of ibpa.toml, as attributes."""

    @property
    def skip(self) -> tuple[str, ...]: ...
    @property
    def decision_only(self) -> bool: ...


def options_of(kind: type[Options], keys: Keys) -> Options:
    """The dataclass `kind`, with each field set to the key of the same name."""
    names: Any = kind
    return kind(**{option.name: getattr(keys, option.name) for option in fields(names)})


@dataclass(frozen=True)
class Found(Generic[Result]):
    """A step's result, which is None if it was skipped, and what it has to say about it."""

    result: Result
    findings: Findings = field(default_factory=Findings)


def skipped(reason: str) -> Found[Any]:
    """The reason goes to the report."""
    found = Found(None)
    found.findings.note(reason)
    return found


class Input(NamedTuple):
    kind: Any
    required: bool


def inputs_of(annotated: Any) -> dict[str, Input]:
    """A function's parameters or a dataclass's fields, by name, with `X | None` read as X."""
    inputs = {}
    for name, hint in get_type_hints(annotated).items():
        may_be_none = isinstance(hint, UnionType) and NoneType in get_args(hint)
        inputs[name] = Input(get_args(hint)[0] if may_be_none else hint, not may_be_none)
    return inputs


@dataclass(frozen=True)
class Step(Generic[Result]):
    """A step of the analysis. Its name and its description are its function's.

    Attributes:
        checks: Descriptions of what must hold, by name. A failure stops the analysis.
        warnings: The same for checks whose failure only casts doubt.
        optional: The word that leaves the step out when it is in the key `skip`.
        is_extra: Whether the recommendation and the plan do without it, so that the key
            `decision_only` leaves it out.
        otherwise: What to tell the reader when a required input is None, if anything.
    """

    function: Callable[..., Found[Result]]
    checks: Mapping[str, str] = field(default_factory=dict)
    warnings: Mapping[str, str] = field(default_factory=dict)
    optional: str | None = None
    is_extra: bool = False
    otherwise: str | None = None

    @property
    def name(self) -> str:
        return self.function.__name__

    @property
    def inputs(self) -> dict[str, Input]:
        """The earlier results that it takes, in order."""
        apart = ("options", "run_tasks", "return")
        return {name: each for name, each in self._signature.items() if name not in apart}

    @property
    def keys(self) -> set[str]:
        """Those of ibpa.toml that its options hold."""
        declared = self._signature.get("options")
        return {option.name for option in fields(declared.kind)} if declared else set()

    def options(self, keys: Keys) -> object:
        declared = self._signature.get("options")
        return options_of(declared.kind, keys) if declared else None

    def is_left_out(self, keys: Keys) -> bool:
        return self.optional in keys.skip or (self.is_extra and keys.decision_only)

    def run(self, results: Mapping[str, Any], keys: Keys, run_tasks: RunTasks) -> Found[Any]:
        """Call the function with these earlier `results`, by parameter, unless it is skipped."""
        if self.optional in keys.skip:
            return skipped(f"Left out, because the setting skip includes {self.optional}.")
        if self.is_left_out(keys):
            return skipped("Left out, because the run was for the decision only.")
        if any(each.required and results[name] is None for name, each in self.inputs.items()):
            return skipped(self.otherwise) if self.otherwise else Found(None)
        supplied = {"options": self.options(keys), "run_tasks": run_tasks}
        wanted = {name: value for name, value in supplied.items() if name in self._signature}
        return self.function(**results, **wanted)

    @cached_property
    def _signature(self) -> dict[str, Input]:
        return inputs_of(self.function)


def step(**declared: Any) -> Callable[[Callable[..., Found[Result]]], Step[Result]]:
    """Make a function a `Step` with these attributes."""
    return partial(Step, **declared)
