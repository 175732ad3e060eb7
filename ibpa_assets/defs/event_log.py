"""Dagster's SQLite event log, with its connections kept open for the length of a run.

Dagster builds a new engine, and compiles its SQL again, for each of a run's several hundred
events, which is an eighth of a small run. The files are the same. pyproject.toml bounds Dagster's
version for the sake of the one private method that is overridden here.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import sqlalchemy
from dagster._core.storage.event_log import SqliteEventLogStorage

_BUSY_SECONDS = 30


class ConnectedEventLog(SqliteEventLogStorage):
    def __init__(self, base_dir: str, inst_data: Any = None) -> None:
        self._engines: dict[str, sqlalchemy.Engine] = {}
        super().__init__(base_dir, inst_data)

    @classmethod
    def from_config_value(cls, inst_data: Any, config_value: Mapping[str, Any]) -> Any:
        return cls(config_value["base_dir"], inst_data)

    @contextmanager
    def _connect(self, shard: str) -> Iterator[sqlalchemy.Connection]:
        if shard not in self._engines:
            with super()._connect(shard):  # which creates its tables
                address, options = self.conn_string_for_shard(shard), {"timeout": _BUSY_SECONDS}
                self._engines[shard] = sqlalchemy.create_engine(address, connect_args=options)
        with self._engines[shard].begin() as connection:
            yield connection

    def dispose(self) -> None:
        for engine in self._engines.values():
            engine.dispose()
        super().dispose()
