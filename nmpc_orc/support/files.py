"""Naming and writing files safely."""

import atexit
import contextlib
import os
import re
import shutil
import tempfile
import unicodedata
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from uuid import uuid4

from nmpc_orc.support.notices import give_notice

SCRATCH_VARIABLE = "NMPC_ORC_SCRATCH"
"""The environment variable through which a worker process gets its scratch folder."""
_MAX_NAME_LENGTH = 120
"""A longer name is cut to its last characters, which leaves room for a suffix within the file system's limit."""


class NewFolderIn(str):
    """A folder inside which the result folder is to be made, with a name that is taken from the study."""


def scratch_folder() -> str | None:
    """Return a worker's folder for temporary files, which its parent removes however the worker ends.

    Outside a worker this is None, for which `tempfile` uses the system's folder.
    """
    return os.environ.get(SCRATCH_VARIABLE)


def temporary_folder() -> Path:
    """Make a folder that is removed when Python exits."""
    folder = tempfile.mkdtemp(prefix="nmpc-orc-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


def write_atomically(path: Path, content: str | bytes) -> None:
    """Write a file so that no reader ever sees half of it, and no interruption leaves half of it."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{uuid4().hex}.partial")
    try:
        partial.write_bytes(content.encode() if isinstance(content, str) else content)
        partial.replace(path)
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


@contextlib.contextmanager
def locked(path: Path, timeout_s: float = -1) -> Iterator[None]:
    """Hold a file lock within the block. On a file system without locks, go on without one.

    It raises `filelock.Timeout` if another process holds the lock for longer than `timeout_s`. By default it waits.
    """
    from filelock import FileLock

    probe = path.with_name(f".{uuid4().hex}.probe")
    try:
        # Nobody else can hold the probe, so a refusal is the file system's. A warning means that filelock would
        # fall back on a mere file, which a killed process leaves behind for good.
        with warnings.catch_warnings(action="error"), FileLock(probe, timeout=0):
            lock: Any = FileLock(path, timeout=timeout_s, thread_local=False)
    except (OSError, NotImplementedError, UserWarning):
        if probe.exists():
            give_notice(
                f"{path.parent} has no file locks. Do not let two commands write one result folder at once."
            )
        lock = contextlib.nullcontext()
    with contextlib.suppress(OSError):
        probe.unlink()
    with lock:
        yield


def safe_name(text: str) -> str:
    """Return a file name that is valid on any system and needs no quoting."""
    letters = unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode()
    name = re.sub(r"[^A-Za-z0-9_.]+", "-", letters)[-_MAX_NAME_LENGTH:].strip("-.") or "run"
    is_windows_device = re.match(r"(?i)(con|prn|aux|nul|com\d|lpt\d)(\.|$)", name)
    return f"_{name}" if is_windows_device else name
