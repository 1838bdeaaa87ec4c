"""The files that users' code has imported or read in this process. A stored run holds only while they are the same."""

import contextlib
import functools
import importlib.util
import os
import sys
import sysconfig
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from nmpc_orc.support.digests import file_digest

PACKAGE = str(Path(__file__).parents[1])
_INSTALLED = tuple({sysconfig.get_path(name) for name in ("purelib", "platlib")})
LIBRARIES = (*_INSTALLED, *{sysconfig.get_path(name) for name in ("stdlib", "platstdlib")})
_FILES_OF_A_LIBRARY = 50  # its first ones, among which is the one with its version


class _Watch:
    def __init__(self) -> None:
        self.is_on = False
        self.files: dict[str, str | None] = {}
        self._counts: Counter[str] = Counter()
        sys.addaudithook(self._hear)

    def _hear(self, event: str, arguments: tuple[Any, ...]) -> None:
        if not self.is_on or event not in ("open", "import", "ctypes.dlopen"):
            return
        name = arguments[event == "import"]  # only an extension module comes with its file
        is_written = event == "open" and arguments[2] & os.O_WRONLY
        if isinstance(name, str | bytes | os.PathLike) and not is_written:
            with contextlib.suppress(ValueError, OSError):
                self._record(os.fsdecode(name))

    def _record(self, name: str) -> None:
        path = Path(importlib.util.source_from_cache(name) if name.endswith(".pyc") else name).absolute()
        if str(path) in self.files or str(path).startswith((PACKAGE, "/proc/", "/sys/")):
            return
        if root := next((root for root in _INSTALLED if path.is_relative_to(root)), None):
            self._counts[library := path.relative_to(root).parts[0]] += 1
            if self._counts[library] > _FILES_OF_A_LIBRARY:
                return
        elif str(path).startswith(LIBRARIES) or (path.exists() and not path.is_file()):
            return
        self.files[str(path)] = None  # first, since hashing opens it too
        self.files[str(path)] = file_digest(path)


_watch = functools.cache(_Watch)


@contextlib.contextmanager
def watching_files() -> Iterator[None]:
    _watch().is_on = True
    try:
        yield
    finally:
        _watch().is_on = False


def files_read() -> dict[str, str | None]:
    """With the hash of each, or None if it was missing. Earlier runs count, since a module is imported only once."""
    return dict(_watch().files)
