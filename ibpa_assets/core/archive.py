"""Files of arrays and JSON, with a format version and a checksum. Nothing is ever pickled."""

from __future__ import annotations

import hashlib
import io
import json
import os
import zipfile
import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from uuid import uuid4

import numpy as np

from ibpa_assets.errors import InputError

Header = dict[str, Any]
Arrays = dict[str, np.ndarray]
Content = tuple[Header, Arrays]
Migration = Callable[[Header, Arrays], Content]

_MANIFEST = "manifest.json"
_QUICKEST = 1  # of the levels of compression. Higher ones gain little on measurements.
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, KeyError, ValueError, TypeError, RuntimeError)


def digest(header: Header, arrays: Mapping[str, np.ndarray]) -> str:
    """A SHA-256 of the content, whatever file it is or is not in."""
    sha = hashlib.sha256(json.dumps(header, sort_keys=True).encode())
    for name in sorted(arrays):
        array = np.ascontiguousarray(arrays[name])
        sha.update(f"{name}{array.dtype.str}{array.shape}".encode())
        sha.update(array.tobytes())
    return sha.hexdigest()


@dataclass(frozen=True)
class Format:
    """One kind of file. `migrations[v]` turns the content of version v into version v + 1."""

    kind: str
    version: int
    migrations: Mapping[int, Migration] = field(default_factory=dict)
    compressed: bool = True

    def write(self, path: str | os.PathLike[str], header: Header, arrays: Arrays) -> None:
        """Replace `path` in one step, so that a reader sees the old file or the new one."""
        target = Path(path)
        manifest = {"kind": self.kind, "version": self.version, "sha256": digest(header, arrays)}
        draft = target.with_name(f".{target.name}.{uuid4().hex}.tmp")
        method = zipfile.ZIP_DEFLATED if self.compressed else zipfile.ZIP_STORED
        try:
            target.parent.mkdir(parents=True, exist_ok=True)
            with draft.open("wb") as file:
                with zipfile.ZipFile(file, "w", method, compresslevel=_QUICKEST) as archive:
                    # Members that are opened by name carry no date, so equal content gives equal
                    # bytes.
                    with archive.open(_MANIFEST, "w") as member:
                        member.write(json.dumps({**manifest, "header": header}).encode())
                    for name, array in arrays.items():
                        with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                            np.save(member, np.ascontiguousarray(array), allow_pickle=False)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(target)
        except OSError as error:
            cause = f"the {self.kind} cannot be written: {error.strerror}"
            raise InputError(cause, "Check the folder and its free space.", path) from error
        finally:
            if draft.exists():
                draft.unlink()

    def read(self, path: str | os.PathLike[str]) -> Content:
        """The content, checked and brought up to the current version."""
        return self.migrated(*self.read_as_stored(path))

    def migrated(self, version: int, content: Content) -> Content:
        for step in range(version, self.version):
            content = self.migrations[step](*content)
        return content

    def read_as_stored(self, path: str | os.PathLike[str]) -> tuple[int, Content]:
        """The file's version, and its checked content."""
        try:
            file = Path(path).open("rb")  # noqa: SIM115
        except OSError as error:
            cause = f"the {self.kind} cannot be opened: {error.strerror}"
            raise InputError(cause, "Check the path.", path) from error
        try:
            with file, zipfile.ZipFile(file) as archive:
                return self._unpack(archive, path)
        except InputError:
            raise
        except (*_DAMAGE, OSError) as error:
            remedy = "Restore it from a copy, or make it again."
            raise InputError(f"the file is damaged or is no {self.kind}", remedy, path) from error

    def _unpack(
        self, archive: zipfile.ZipFile, path: str | os.PathLike[str]
    ) -> tuple[int, Content]:
        manifest = json.loads(archive.read(_MANIFEST))
        version = manifest["version"]
        if manifest["kind"] != self.kind:
            raise InputError(f"the file holds a {manifest['kind']}, not a {self.kind}", file=path)
        if version > self.version:
            cause = f"the {self.kind} has format {version}, newer than format {self.version}"
            raise InputError(cause, "Upgrade ibpa.", path)
        arrays = {
            name.removesuffix(".npy"): np.lib.format.read_array(io.BytesIO(archive.read(name)))
            for name in archive.namelist()
            if name != _MANIFEST
        }
        known = version == self.version or version in self.migrations
        if not known or digest(manifest["header"], arrays) != manifest["sha256"]:
            raise ValueError("the checksum or version is wrong")
        return version, (manifest["header"], arrays)


def nest(prefix: str, arrays: Mapping[str, np.ndarray]) -> Arrays:
    return {f"{prefix}/{name}": array for name, array in arrays.items()}


def unnest(prefix: str, arrays: Mapping[str, np.ndarray]) -> Arrays:
    start = f"{prefix}/"
    return {name[len(start) :]: array for name, array in arrays.items() if name.startswith(start)}
