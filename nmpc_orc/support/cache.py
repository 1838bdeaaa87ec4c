"""The user's cache folder. Entries are named by a hash of all that they depend on, so none goes stale."""

import contextlib
import itertools
import os
import pickle
import re
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from platformdirs import user_cache_path

from nmpc_orc.support.digests import digest
from nmpc_orc.support.files import write_atomically
from nmpc_orc.support.notices import give_notice

T = TypeVar("T")

MAX_BYTES = 500_000_000
"""Pruning keeps the cache within this size."""
MAX_ENTRIES = 5000
"""Pruning keeps the cache within this number of files."""
_WRITES_BETWEEN_PRUNINGS = 200
"""A process prunes at its first write, and then at this interval, since pruning lists the whole folder."""
_ENTRY = re.compile(r"(\w+-)*[0-9a-f]{24}\.(pickle|so|dll|lock)")
"""Only files with such a name are pruned, since the folder may hold the user's files too."""

_writes = itertools.count()
_unwritten: dict[Path, bytes] = {}
"""The entries that could not be written. This process keeps them in memory instead."""


def cache_folder() -> Path:
    return Path(os.environ.get("NMPC_ORC_CACHE") or user_cache_path("nmpc-orc"))


def cached(kind: str, key: object, compute: Callable[[], T], keep: Callable[[T], bool] = lambda _: True) -> T:
    """Return the stored value for `key`, or else `compute()`, which is stored if `keep` accepts it."""
    path = cache_folder() / kind / f"{digest(key)}.pickle"
    with contextlib.suppress(Exception):  # Unpickling a damaged entry can raise any error.
        return pickle.loads(_unwritten.get(path) or mark_used(path).read_bytes())
    value = compute()
    if keep(value) and not store_entry(path, content := pickle.dumps(value)):
        _unwritten[path] = content
    return value


def mark_used(path: Path) -> Path:
    """Set an entry's modification time to now, so that it is pruned last. Return its path."""
    with contextlib.suppress(OSError):
        os.utime(path)
    return path


def store_entry(path: Path, content: bytes) -> bool:
    """Write an entry. If that fails, give a notice and return False."""
    if next(_writes) % _WRITES_BETWEEN_PRUNINGS == 0:
        _prune()
    try:
        write_atomically(path, content)
    except OSError as error:
        give_notice(
            f"The cache {cache_folder()} cannot be written ({error.strerror}), so this runs uncached, and slower. "
            "NMPC_ORC_CACHE names another folder."
        )
        return False
    return True


def _prune() -> None:
    """Drop the entries that have been unused for longest."""
    entries = []
    with contextlib.suppress(OSError):  # Another process may be pruning too.
        entries = [(path.stat(), path) for path in cache_folder().glob("*/*") if _ENTRY.fullmatch(path.name)]
    entries.sort(key=lambda entry: -entry[0].st_mtime)
    sizes = itertools.accumulate(stat.st_size for stat, _ in entries)
    for count, (size, (_, path)) in enumerate(zip(sizes, entries, strict=True), start=1):
        if size > MAX_BYTES or count > MAX_ENTRIES:
            with contextlib.suppress(OSError):
                path.unlink()
