"""Hashes of content: the same in every process if, and only if, the content is."""

import dataclasses
import functools
import hashlib
import json
import os
from pathlib import Path
from typing import Any

import numpy as np


def digest(*content: object) -> str:
    """Return a short hash of dataclasses, arrays and JSON values. A dataclass with a `key` is hashed by that."""
    return hashlib.sha256(json.dumps(content, default=_plain, sort_keys=True).encode()).hexdigest()[:24]


def _plain(value: Any) -> Any:
    """Return what stands for a value that JSON cannot hold."""
    if isinstance(value, type):
        return value.__qualname__
    if dataclasses.is_dataclass(value):
        return getattr(value, "key", None) or {
            field.name: getattr(value, field.name) for field in dataclasses.fields(value)
        }
    if isinstance(value, np.ndarray):
        return [value.shape, digest(np.ascontiguousarray(value, float).tobytes())]
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, bytes):
        return hashlib.sha256(value).hexdigest()
    raise TypeError(f"cannot hash a {type(value).__name__}")


def file_digest(path: str | Path) -> str | None:
    """Return a short hash of a file's content, or None if it cannot be read."""
    try:
        with Path(path).open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()[:24]
    except OSError:
        return None


@functools.cache
def source_digest(*folders: str) -> str:
    """Return a hash of the package's source in these folders, or of all of it if none is named.

    With this in its key, a cached result is not used after the code that made it has changed.
    """
    wanted = tuple(f"{folder}/" for folder in folders) or ""
    return digest([file_hash for path, file_hash in _source_digests().items() if path.startswith(wanted)])


@functools.cache
def _source_digests() -> dict[str, str]:
    """Return the hash of each source file by its path in the package. Line endings do not affect it."""
    package = Path(__file__).parents[1]
    found = {}
    for folder, folders, names in os.walk(package):
        folders[:] = set(folders) - {"__pycache__"}
        for path in (Path(folder, name) for name in names if name.endswith((".py", ".h"))):
            content = path.read_bytes().replace(b"\r", b"")
            found[path.relative_to(package).as_posix()] = hashlib.sha256(content).hexdigest()
    return dict(sorted(found.items()))
