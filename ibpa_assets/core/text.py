"""Text as people save it: encodings, labels and TOML files."""

from __future__ import annotations

import codecs
import re
import tomllib
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

from ibpa_assets.errors import InputError

MAX_TOML_BYTES = 32 << 20

Key = tuple[str | int, ...]

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_UTF8_CHARACTER = re.compile(rb"[\xc2-\xdf][\x80-\xbf]|[\xe0-\xf4][\x80-\xbf]{2}")
_WESTERN_SIGNS = b"\x80\x85\x91\x92\x93\x94\x96\x97\x99\xa0\xa3\xa5\xa9\xab\xae\xb0\xb7\xbb"
_FOREIGN_TO_WESTERN = re.compile(
    rb"[^\x00-\x7f\xc0-\xff\x8a\x8c\x9a\x9c%b]|[\xc0-\xff]{3}|[\x80-\xff]{4}"
    rb"|(?<![A-Za-z])[\xc0-\xff]{2}(?![A-Za-z])" % _WESTERN_SIGNS
)
_INVISIBLE = re.compile("\x1b\\[[0-9;]*m|[\x00\ufeff\u200b\u200e\u200f]")
_ODD_SPACE = re.compile("[\xa0\u2000-\u200a\u202f\u3000]")
_TOML_TOKEN = re.compile(
    r'''(?P<string>"""(?:\\.|[^\\])*?"{3,5}|\'\'\'.*?'{3,5}|"(?:\\.|[^"\\\n])*"|'[^'\n]*')'''
    r"""|(?P<comment>\#[^\n]*)|(?P<mark>[\[\]{}=\n])|[^"'\#\[\]{}=\n]+|.""",
    re.DOTALL,
)
_UNDECODED = re.compile("[\udc80-\udcff]")


def marked_encoding(head: bytes) -> str | None:
    """The encoding that a file's first bytes give away, if they do."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    sample = head[:4096]
    even, odd = sample[0::2].count(0), sample[1::2].count(0)
    if max(even, odd) > len(sample) / 8 and min(even, odd) < max(even, odd) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def reads_as_western(data: bytes) -> bool:
    """Whether bytes that are not UTF-8 are ordinary Western European text in Windows-1252.

    There, accented letters stand in ones and twos among plain ones. Other scripts make long runs,
    and a file that also holds UTF-8 is damaged rather than old.
    """
    if _FOREIGN_TO_WESTERN.search(data):
        return False
    return all(match[0][1:] in (b"\x92", b"\xa0") for match in _UTF8_CHARACTER.finditer(data))


def clean_label(label: str) -> str:
    """One spelling for a name: composed accents, plain spaces, no padding, nothing invisible."""
    return unicodedata.normalize("NFC", _ODD_SPACE.sub(" ", _INVISIBLE.sub("", label))).strip()


def unreadable(path: str | PathLike[str], error: OSError) -> InputError:
    """The message for a file that the system would not open."""
    if isinstance(error, FileNotFoundError):
        return InputError("there is no such file", "Check the path.", path)
    if isinstance(error, IsADirectoryError):
        return InputError("this is a folder", "Name a file inside it.", path)
    return InputError(f"it cannot be read ({error.strerror})", "Check its permissions.", path)


@dataclass(frozen=True)
class TomlFile:
    """A parsed TOML file that can say where each key was written."""

    path: Path
    text: str
    data: dict[str, Any]

    def line_of(self, key: Sequence[str | int]) -> int | None:
        """The line of a key such as ("advertisers", 2, "values"), or of its nearest parent."""
        for length in range(len(key), 0, -1):
            if line := self._lines.get(tuple(key[:length])):
                return line
        return None

    def error(self, key: Sequence[str | int], cause: str, remedy: str = "") -> InputError:
        return InputError(cause, remedy, self.path, self.line_of(key))

    @cached_property
    def _lines(self) -> dict[Key, int]:
        lines: dict[Key, int] = {}
        entries: dict[Key, int] = {}
        table: Key = ()
        for line, start in _statements(self.text):
            if start.startswith("["):
                names, table = _key_names(start.strip("[]")), ()
                for depth, name in enumerate(names, 1):
                    table += (name,)
                    if depth == len(names) and start.startswith("[["):
                        entries[table] = entries.get(table, -1) + 1
                    table += (entries[table],) if table in entries else ()
                key = table
            else:
                key = table + _key_names(start)
            for length in range(1, len(key) + 1):
                lines.setdefault(key[:length], line)
        return lines


def read_toml(path: str | PathLike[str]) -> TomlFile:
    """Read TOML in any Unicode encoding, with any line ends, even as pasted from a web page."""
    file = Path(path)
    try:
        with file.open("rb") as stream:
            data = stream.read(MAX_TOML_BYTES + 1)
    except OSError as error:
        raise unreadable(file, error) from None
    if len(data) > MAX_TOML_BYTES:
        cause = f"the file is over {MAX_TOML_BYTES >> 20} MB"
        raise InputError(cause, "Check that this is the TOML file.", file)
    text = _tidy_toml(_decode_toml(data, file), file)
    try:
        return TomlFile(file, text, tomllib.loads(text))
    except tomllib.TOMLDecodeError as error:
        raise _syntax_error(str(error), text, file) from None
    except (RecursionError, ValueError):
        cause = "a value is nested too deeply or has too many digits"
        raise InputError(cause, "Write it more simply.", file) from None


def _decode_toml(data: bytes, file: Path) -> str:
    encoding = marked_encoding(data) or "utf-8"
    try:
        return data.decode(encoding)
    except UnicodeDecodeError:
        if not encoding.startswith("utf-8"):
            raise InputError(f"this is not valid {encoding}", "Save it as UTF-8.", file) from None
    if encoding == "utf-8" and reads_as_western(data):
        return data.decode("cp1252")
    return data.decode(encoding, "surrogateescape")


def _tidy_toml(text: str, file: Path) -> str:
    """Drop comments, whose encoding cannot matter, and mend spaces outside strings."""
    text = re.sub(r"\r\n?", "\n", text)
    text = re.sub(r"\A\s*?```\w*|^```\s*\Z", lambda m: "\n" * m[0].count("\n"), text, flags=re.M)
    text = "".join(
        token[0] if token["string"] else "" if token["comment"] else _ODD_SPACE.sub(" ", token[0])
        for token in _TOML_TOKEN.finditer(text)
    )
    if match := _UNDECODED.search(text):
        line = text.count("\n", 0, match.start()) + 1
        cause = "the text is not UTF-8, and its encoding cannot be told"
        raise InputError(cause, "Save the file as UTF-8.", file, line)
    return text


def _syntax_error(message: str, text: str, file: Path) -> InputError:
    cause, _, place = message.rpartition(" (at ")
    lines = text.rstrip().split("\n")
    match = re.search(r"line (\d+)", place)
    number = min(int(match[1]), len(lines)) if match else len(lines)
    written = lines[number - 1].strip()
    if re.search("[“”‘’]", written):
        remedy = 'Use straight quotes (") in place of curly ones.'
    elif "\\" in written:
        remedy = "Put text with backslashes in single quotes, or use forward slashes."
    elif "overwrite" in cause or "twice" in cause:
        remedy = "Give each key and each table only once."
    elif re.search(r"=\s*-?\d+,\d", written):
        remedy = "Write numbers with a decimal point and no thousands separators."
    else:
        remedy = 'Write each line as key = value, with text in "quotes" and lists in [brackets].'
    return InputError(f"{written[:80]!r} is not valid TOML ({cause.lower()})", remedy, file, number)


def _statements(text: str) -> Iterator[tuple[int, str]]:
    """Each table header, and each key on the left of an equals sign, with its line."""
    line, depth, start, in_value = 1, 0, "", False
    for token in _TOML_TOKEN.finditer(text + "\n"):
        mark = token["mark"]
        if mark == "\n" and depth == 0:
            if start.strip() and not in_value:
                yield line, start.strip()
            start, in_value = "", False
        elif in_value:
            depth += (mark in ("[", "{")) - (mark in ("]", "}"))
        elif mark == "=":
            in_value = True
            yield line, start.strip()
        else:
            start += token[0]
        line += token[0].count("\n")


def _key_names(dotted: str) -> Key:
    names: Key = ()
    level = tomllib.loads(f"{dotted} = 0")
    while isinstance(level, dict):
        ((name, level),) = level.items()
        names += (name,)
    return names


def name_parts(name: str, columns: int) -> list[str] | None:
    """The values in the name of a segment or a context, or None if it has another number of them.

    Several are joined by `|`, and a `|` or a backslash within one has a backslash in front.
    """
    if columns == 1:
        return [name]
    parts = re.findall(r"((?:[^|\\]|\\.?)*)\|", f"{name}|", re.DOTALL)
    return [re.sub(r"\\(.)", r"\1", part) for part in parts] if len(parts) == columns else None
