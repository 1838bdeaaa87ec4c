"""Recording the files that users' code imports or reads in this process.

A stored run stays valid only while these files are unchanged. Python's audit events (`sys.addaudithook`) report them.
"""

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
"""The folder of this package. Its files are not recorded, since `source_digest` covers them."""
_INSTALLED = tuple({sysconfig.get_path(name) for name in ("purelib", "platlib")})
LIBRARIES = (*_INSTALLED, *{sysconfig.get_path(name) for name in ("stdlib", "platstdlib")})
"""The folders of installed packages and of the standard library."""
_MAX_FILES_PER_LIBRARY = 50
"""Only an installed package's first files are recorded. The one that states its version is among them."""


class _FileRecorder:
    """An audit hook that records files while `is_on`. A hook cannot be removed, so a process has only one."""

    def __init__(self) -> None:
        self.is_on = False
        self.files: dict[str, str | None] = {}
        self._counts: Counter[str] = Counter()
        sys.addaudithook(self._on_audit_event)

    def _on_audit_event(self, event: str, arguments: tuple[Any, ...]) -> None:
        if not self.is_on or event not in ("open", "import", "ctypes.dlopen"):
            return
        # An import event names a file only for an extension module. Other modules raise an open event too.
        name = arguments[1] if event == "import" else arguments[0]
        is_written = event == "open" and arguments[2] & os.O_WRONLY
        if isinstance(name, str | bytes | os.PathLike) and not is_written:
            with contextlib.suppress(ValueError, OSError):
                self._record(os.fsdecode(name))

    def _record(self, name: str) -> None:
        """Store the file's hash, unless it belongs to this package, the standard library or the operating system."""
        path = Path(importlib.util.source_from_cache(name) if name.endswith(".pyc") else name).absolute()
        if str(path) in self.files or str(path).startswith((PACKAGE, "/proc/", "/sys/")):
            return
        if root := next((root for root in _INSTALLED if path.is_relative_to(root)), None):
            library = path.relative_to(root).parts[0]
            self._counts[library] += 1
            if self._counts[library] > _MAX_FILES_PER_LIBRARY:
                return
        elif str(path).startswith(LIBRARIES) or (path.exists() and not path.is_file()):
            return
        # Hashing opens the file and so calls this method again. The first entry ends that recursion.
        self.files[str(path)] = None
        self.files[str(path)] = file_digest(path)


_recorder = functools.cache(_FileRecorder)


@contextlib.contextmanager
def watching_files() -> Iterator[None]:
    """Record the files that are imported or read within this context."""
    _recorder().is_on = True
    try:
        yield
    finally:
        _recorder().is_on = False


def files_read() -> dict[str, str | None]:
    """The hash of each recorded file by its path, or None for a file that was missing.

    The files of earlier runs in this process are included, since a module is imported only once.
    """
    return dict(_recorder().files)
