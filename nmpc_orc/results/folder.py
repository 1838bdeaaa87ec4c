"""Writing a result folder while a study runs, so that an interrupted study can be resumed.

Each task's record is written to disk as soon as the task finishes. It goes into the ledger, a hidden subfolder with one
JSON file for each task. The ledger also holds a lock and the fingerprint, which is a digest of the study's settings.
"""

import contextlib
import functools
import itertools
import json
import shutil
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from filelock import Timeout

from nmpc_orc.results.records import RunStatus
from nmpc_orc.results.study import EXPORT_FOLDER, REPORT_FILE, RESULTS_FILE
from nmpc_orc.support.digests import file_digest
from nmpc_orc.support.errors import InputError
from nmpc_orc.support.files import locked, safe_name, write_atomically
from nmpc_orc.support.notices import give_notice
from nmpc_orc.support.terms import term

_LEDGER = ".finished"
"""The name of the ledger's subfolder."""


class Outcome(NamedTuple):
    """What a finished task returns."""

    record: dict[str, Any]
    """Its entry for results.json."""
    csv: str | None = None
    """The text of its trajectory file, if it has one."""
    retry: bool = False
    """Whether it ended for a reason outside the task, so that resuming should run it again."""
    files: Mapping[str, str | None] = {}
    """The hash of each file that it read, by the file's path."""
    notices: Sequence[str] = ()
    """The messages for the user that arose while it ran."""


class Store:
    """A result folder that one command is filling.

    It refuses a folder that holds other results, unless it is told to overwrite them. It never changes or deletes a
    file that no study wrote.
    """

    def __init__(self, folder: Path, fingerprint: str, overwrite: bool, resumable: bool) -> None:
        """Create and lock the folder, and raise an `InputError` if it cannot be used.

        Args:
            folder: The result folder, which need not exist yet.
            fingerprint: The digest of the study's settings.
            overwrite: Whether to delete the results that the folder holds.
            resumable: Whether to reuse the finished tasks in the ledger, and keep the ledger afterwards.
        """
        self.folder = folder
        self._ledger = folder / _LEDGER
        self._resumable = resumable
        self._names: dict[str, str] = {}
        self._taken: set[str] = set()
        self._hash = functools.cache(file_digest)
        try:
            self._created_folders = [path for path in (folder, *folder.parents) if not path.exists()]
            self._ledger.mkdir(parents=True, exist_ok=True)
            self._lock = contextlib.ExitStack()
            self._lock.enter_context(locked(self._ledger / "lock", timeout_s=0))
        except Timeout:
            raise InputError(
                f"{folder} is being written by another command. Wait, or use another {term('out')}."
            ) from None
        except OSError as error:
            raise InputError(
                f"{term('out')}: cannot write to {folder}: {error.strerror}. Name another folder."
            ) from None
        try:
            self._claim(fingerprint, overwrite)
        except BaseException:
            self.close(finished=False)
            raise

    def _claim(self, fingerprint: str, overwrite: bool) -> None:
        """Check that the folder is free for this study, delete what it replaces, and record its fingerprint."""
        marker = self._ledger / "fingerprint"
        previous = (
            marker.read_text()
            if marker.exists()
            else _read_json(self.folder / RESULTS_FILE).get("fingerprint")
        )
        in_use = previous is not None or any(
            (self.folder / name).exists() for name in (RESULTS_FILE, REPORT_FILE)
        )
        if in_use and previous != fingerprint and not overwrite:
            raise InputError(
                f"{self.folder} holds results of other settings or another version. "
                f"Name another folder with {term('out')}, or replace them with {term(overwrite=True)}."
            )
        self._study_files = _files_in(
            [_read_json(self.folder / RESULTS_FILE), *map(_read_json, self._ledger.glob("*.json"))]
        )
        if overwrite:
            for name in (*self._study_files, RESULTS_FILE, REPORT_FILE):
                (self.folder / name).unlink(missing_ok=True)
        if overwrite and previous is not None:
            for path in self.folder.glob(f"{EXPORT_FOLDER}/*"):
                if path.suffix in (".csv", ".md", ".tex", ".pdf", ".png"):
                    path.unlink()
        if overwrite or not self._resumable:
            for path in self._ledger.glob("*.json"):
                path.unlink()
        for path in (*self.folder.glob(".*.partial"), *self._ledger.glob(".*.partial")):
            path.unlink()
        write_atomically(marker, fingerprint)

    def name(self, key: str, preferred: str, suffix: str = ".csv") -> str:
        """Return the file name for a key, and reserve it on the first call.

        The name is valid on any operating system. It gets a number if another key or a user's file has it already.
        """
        if key not in self._names:
            stem = safe_name(preferred)
            names = (f"{stem}{-number if number > 1 else ''}{suffix}" for number in itertools.count(1))
            name = next(
                name for name in names if name.lower() not in self._taken and not self._is_users_file(name)
            )
            self._names[key] = name
            self._taken.add(name.lower())
        return self._names[key]

    def _is_users_file(self, name: str) -> bool:
        return name not in self._study_files and (self.folder / name).exists()

    def get(self, key: str, task_digest: str) -> dict[str, Any] | None:
        """Return a task's stored record, or None if the task must be run again.

        A record is reused only if the task, and every file that it read, are unchanged. The record of an error is never
        reused, because its cause may lie outside those.
        """
        record = _read_json(self._ledger / f"{key}.json")
        lacks_trajectory = record.get("trajectory") and not (self.folder / record["trajectory"]).exists()
        if changed := _changed_file(record, self._hash):
            give_notice(f"{changed} has changed, so the stored runs that read it are repeated.")
        is_same = record.get("task") == task_digest and not changed
        return record if is_same and not lacks_trajectory and record["status"] != RunStatus.ERROR else None

    def put(self, key: str, task_digest: str, outcome: Outcome) -> dict[str, Any]:
        """Write a task's trajectory and ledger entry, and return its record with the trajectory's file name."""
        record = outcome.record
        entry = self._ledger / f"{key}.json"
        if outcome.csv is not None:
            record = record | {"trajectory": self._names[key]}
            # Claim the name first, so that a kill between the writes leaves no file that seems to be the user's.
            write_atomically(entry, json.dumps({"trajectory": self._names[key]}))
            write_atomically(self.folder / self._names[key], outcome.csv)
        if not outcome.retry:
            write_atomically(entry, json.dumps(record | {"task": task_digest, "files": outcome.files}))
        return record

    def close(self, finished: bool) -> None:
        """Release the lock, and remove the folders that this store created and left empty.

        The ledger is kept only where it is needed: to resume, or to identify the study that left a folder half filled.
        """
        self._lock.close()
        if (finished and not self._resumable) or not any(self._ledger.glob("*.json")):
            shutil.rmtree(self._ledger, ignore_errors=True)
        for folder in self._created_folders:
            with contextlib.suppress(OSError):  # This fails if the folder is not empty.
                folder.rmdir()


def is_outdated(folder: Path) -> bool:
    """Return whether the folder holds a finished study that read a file which has changed since."""
    hash_of = functools.cache(file_digest)
    entries = (folder / _LEDGER).glob("*.json")
    return (folder / RESULTS_FILE).exists() and any(
        _changed_file(_read_json(entry), hash_of) for entry in entries
    )


def _changed_file(record: dict[str, Any], hash_of: Callable[[str], str | None]) -> str | None:
    """Return the path of a file that has changed since the record's task read it, if there is one."""
    return next((path for path, known in record.get("files", {}).items() if hash_of(path) != known), None)


def _read_json(path: Path) -> dict[str, Any]:
    """Read a JSON object. A missing or damaged file gives an empty one."""
    try:
        content = json.loads(path.read_bytes())
    except (OSError, ValueError):
        return {}
    return content if isinstance(content, dict) else {}


def _files_in(value: Any) -> set[str]:
    """Return the names of all the files that the records within a JSON value refer to."""
    if isinstance(value, list):
        return set().union(*map(_files_in, value))
    if not isinstance(value, dict):
        return set()
    names = [value.get(key) for key in ("trajectory", "controller_file", "plant_file", "avoided_in")]
    names += files if isinstance(files := value.get("problem_files"), list) else []
    own = {Path(name).name for name in names if isinstance(name, str) and name.endswith((".csv", ".toml"))}
    return own | _files_in(list(value.values()))
