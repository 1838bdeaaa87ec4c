"""Naming and writing files safely."""

import atexit
import re
import shutil
import tempfile
import unicodedata
from pathlib import Path
from uuid import uuid4


class NewFolderIn(str):
    """As a result folder: make one inside this, named after the study."""


def temporary_folder() -> Path:
    """It lasts until Python exits."""
    folder = tempfile.mkdtemp(prefix="nmpc-orc-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


def write_atomically(path: Path, content: str | bytes) -> None:
    """No reader ever sees half of the file, and no interruption leaves half of one."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{uuid4().hex}.partial")
    try:
        partial.write_bytes(content.encode() if isinstance(content, str) else content)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def safe_name(text: str) -> str:
    """A file name that is valid on any system and needs no quoting."""
    letters = unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode()
    return re.sub(r"[^A-Za-z0-9_.]+", "-", letters).strip("-.")[-120:] or "run"
