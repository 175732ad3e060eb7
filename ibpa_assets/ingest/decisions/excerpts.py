"""The sampled lines of a decision log, kept so that later runs need not read the whole file."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from uuid import uuid4

from ibpa_assets.ingest.decisions.files import Line, read_lines
from ibpa_assets.ingest.decisions.index import cached_at
from ibpa_assets.ingest.discovery import file_stamp


def chosen_lines(
    file: Path, wanted: set[int], spare: set[int], cache: Path | None, kind: str
) -> Iterator[Line]:
    """At least the lines with the `wanted` numbers, in order. Later runs may want the `spare`.

    An excerpt has the file's stamp, its lines' numbers, and then those lines.
    """
    if cache is None:
        yield from _lines_among(file, wanted)
        return
    excerpt, stamp = cached_at(cache, file, kind), file_stamp(file).encode()
    if not _holds(excerpt, stamp, wanted):
        numbers, draft = sorted(wanted | spare), cache / f"draft-{uuid4().hex}"
        with draft.open("wb") as written:
            written.write(b"%b\n%b\n" % (stamp, b" ".join(b"%d" % number for number in numbers)))
            written.writelines(line.text + b"\n" for line in _lines_among(file, set(numbers)))
        draft.replace(excerpt)
    excerpt.touch()
    with excerpt.open("rb") as stored:
        stored.readline()
        for number, text in zip(stored.readline().split(), stored, strict=False):
            yield Line(int(number), text, False)


def _lines_among(file: Path, numbers: set[int]) -> Iterator[Line]:
    last = max(numbers)
    for line in read_lines(file):
        if line.number in numbers:
            yield line
        if line.number >= last:
            return


def _holds(excerpt: Path, stamp: bytes, wanted: set[int]) -> bool:
    with suppress(OSError, ValueError), excerpt.open("rb") as stored:
        if stored.readline().strip() == stamp:
            numbers = stored.readline().split()
            return wanted <= set(map(int, numbers)) and sum(1 for _ in stored) == len(numbers)
    return False
