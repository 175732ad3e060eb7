"""Waiting for MLflow while it is away or busy, and naming the cause when it stays so."""

from __future__ import annotations

import itertools
import re
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from ibpa_assets.errors import InputError

# Long enough for a server to restart, and short enough that a wrong address shows soon.
PATIENCE_SECONDS = 60.0
_FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS = 0.5, 5.0
_PASSING = "(408|429|50[0234])"  # the HTTP statuses that MLflow itself would retry


class Fault(NamedTuple):
    """MLflow reports most failures as one exception class, so `pattern` matches their text."""

    pattern: str
    passes: bool  # whether waiting can help
    cause: str
    remedy: str


_FAULTS = (
    Fault(
        r"database (table )?is locked",
        True,
        "MLflow's database is busy: another program holds a lock on it",
        "Close that program and run again. Nothing is lost.",
    ),
    Fault(
        r"database or disk is full|No space left",
        False,
        "MLflow's disk is full",
        "Free some space and run again.",
    ),
    Fault(
        r"file is not a database|disk image is malformed",
        False,
        "MLflow's database is damaged",
        "Restore it from a backup. Keep its folder: the plan versions in it cannot be rebuilt.",
    ),
    Fault(
        r"out-of-date database schema|Can't locate revision",
        False,
        "MLflow's database was made by another version of MLflow",
        "Back it up and run `mlflow db upgrade {uri}`, or install the version that made it.",
    ),
    Fault(
        r"readonly database|unable to open database file",
        False,
        "MLflow's database cannot be written",
        "Check the owner of the file and of its folder.",
    ),
    Fault(
        r"error code 40[13]\b|\b40[13] Client Error|UNAUTHENTICATED|PERMISSION_DENIED",
        False,
        "MLflow at {uri} refuses access",
        "Check MLFLOW_TRACKING_USERNAME and MLFLOW_TRACKING_PASSWORD, or MLFLOW_TRACKING_TOKEN,"
        " and that the server's --allowed-hosts lists this address.",
    ),
    Fault(
        r"SSLError",
        False,
        "no trusted TLS connection can be made to MLflow at {uri}",
        "Check the address, or name its certificate in MLFLOW_TRACKING_SERVER_CERT_PATH.",
    ),
    Fault(
        rf"too many {_PASSING} error|error code {_PASSING}\b|\b{_PASSING} (Server|Client) Error"
        r"|TEMPORARILY_UNAVAILABLE",
        True,
        "MLflow at {uri} is unavailable or overloaded",
        "Run again once it is back. Nothing is lost.",
    ),
    Fault(
        r"Connection(Error| refused| aborted| reset| broken)|NameResolutionError|timed out"
        r"|timeout exception|RemoteDisconnected",
        True,
        "MLflow does not answer at {uri}",
        "Start it, or unset MLFLOW_TRACKING_URI to keep runs in the home.",
    ),
)


class PatientClient:
    """An `MlflowClient` whose every call outlasts a short outage, or raises `InputError`.

    `database` is the file to name in errors, if the store is the home's own.
    """

    def __init__(self, uri: str, database: Path | None) -> None:
        from mlflow import MlflowClient

        self._uri, self._database = without_password(uri), database
        self._client = self.patiently(MlflowClient, uri, uri)

    def __getattr__(self, name: str) -> Any:
        member = getattr(self._client, name)
        return partial(self.patiently, member) if callable(member) else member

    def create_once(
        self, find: Callable[[], Any], method: str, *arguments: Any, **options: Any
    ) -> Any:
        """Call a method that must not take effect twice. `find` gives what it made, or None.

        A server can commit a change and fail to say so, and another home can make the same one.
        """
        attempts = itertools.count()

        def attempt() -> Any:
            if next(attempts) and (found := find()):
                return found
            try:
                return getattr(self._client, method)(*arguments, **options)
            except Exception as error:
                exists = getattr(error, "error_code", None) == "RESOURCE_ALREADY_EXISTS"
                if exists and (found := find()):
                    return found
                raise

        return self.patiently(attempt)

    def patiently(self, function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        """Call a function that talks to MLflow, with pauses that double between attempts."""
        deadline, pause = time.monotonic() + PATIENCE_SECONDS, _FIRST_PAUSE_SECONDS
        while True:
            try:
                return function(*arguments, **options)
            except Exception as error:
                if (fault := _fault_of(error)) is None:
                    raise
                cause, remedy = (text.format(uri=self._uri) for text in (fault.cause, fault.remedy))
                if not fault.passes or time.monotonic() >= deadline:
                    raise InputError(cause, remedy, self._database) from error
            if pause == _FIRST_PAUSE_SECONDS:
                waiting = f"{cause}. Trying again for {PATIENCE_SECONDS:g} seconds ..."
                print(waiting, file=sys.stderr, flush=True)
            time.sleep(pause)
            pause = min(2 * pause, _LONGEST_PAUSE_SECONDS)


def _fault_of(error: Exception) -> Fault | None:
    text = f"{type(error).__name__}: {error}"
    return next((fault for fault in _FAULTS if re.search(fault.pattern, text)), None)


def without_password(text: str) -> str:
    return re.sub(r"//[^/\s]*@", "//", text)
