"""Which code produced a result."""

from __future__ import annotations

import hashlib
from functools import cache
from importlib.metadata import version
from pathlib import Path

_PACKAGE = Path(__file__).parent.parent


@cache
def code_version(*subpackages: str) -> str:
    """The release, and a hash of its Python and SQL (or only that of some subpackages).

    The hash is the same from a checkout, a wheel and a git URL, and changes with any local edit.
    """
    sql = _PACKAGE / "sql" if (_PACKAGE / "sql").is_dir() else _PACKAGE.parent / "sql"
    sources = [(_PACKAGE / name, "*.py") for name in subpackages]
    digest = hashlib.sha256()
    for folder, pattern in sources or [(_PACKAGE, "*.py"), (sql, "*.sql")]:
        for file in sorted(folder.rglob(pattern)):
            digest.update(file.relative_to(folder).as_posix().encode() + file.read_bytes())
    return f"{version('ibpa')}+{digest.hexdigest()[:12]}"
