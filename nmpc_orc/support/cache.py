"""The user's cache folder. Entries are named by a hash of all that they depend on, so none goes stale."""

import dataclasses
import functools
import hashlib
import json
import os
import pickle
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from platformdirs import user_cache_path

from nmpc_orc.support.files import temporary_folder, write_atomically

T = TypeVar("T")


def cache_folder() -> Path:
    folder = Path(os.environ.get("NMPC_ORC_CACHE") or user_cache_path("nmpc-orc"))
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return _temporary_folder()
    return folder if os.access(folder, os.W_OK) else _temporary_folder()


_temporary_folder = functools.cache(temporary_folder)


def digest(*content: object) -> str:
    """A short hash of dataclasses, arrays and JSON values."""
    return hashlib.sha256(json.dumps(content, default=_plain, sort_keys=True).encode()).hexdigest()[:24]


def _plain(value: Any) -> Any:
    if dataclasses.is_dataclass(value):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if isinstance(value, np.ndarray):
        return [value.shape, hashlib.sha256(np.ascontiguousarray(value, float).tobytes()).hexdigest()]
    if isinstance(value, np.generic):
        return value.item()
    raise TypeError(f"cannot hash a {type(value).__name__}")


@functools.cache
def source_digest(*folders: str) -> str:
    """A hash of the package's source in these folders, or of all: a cached result dies with the code that made it."""
    package = Path(__file__).parents[1]
    paths = sorted(path for folder in folders or [""] for path in (package / folder).rglob("*.py"))
    return digest([path.read_text("utf-8") for path in paths])  # as text, so that line ends do not count


def cached(kind: str, key: object, compute: Callable[[], T], keep: Callable[[T], bool] = lambda _: True) -> T:
    """The stored value for `key`, or else `compute()`, which is stored if `keep` accepts it."""
    path = cache_folder() / kind / f"{digest(key)}.pickle"
    try:
        return pickle.loads(path.read_bytes())
    except Exception:  # a missing or damaged entry, whatever unpickling makes of it, is computed again
        value = compute()
    if keep(value):
        write_atomically(path, pickle.dumps(value))
    return value
