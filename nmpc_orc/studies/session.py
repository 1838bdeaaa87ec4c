"""Carrying out a study: opening its result folder, and running the tasks whose results are not in it yet."""

import contextlib
import dataclasses
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from nmpc_orc.execution.pool import Pool, open_pool
from nmpc_orc.execution.progress import Progress
from nmpc_orc.execution.tasks import RunTask, Task
from nmpc_orc.optimal.bound.search import check_size
from nmpc_orc.optimal.case import Case
from nmpc_orc.results.folder import Outcome, Store, is_outdated
from nmpc_orc.results.records import plain
from nmpc_orc.results.study import Study
from nmpc_orc.studies.provenance import describe_settings
from nmpc_orc.studies.setup.definitions import Definitions
from nmpc_orc.studies.setup.options import Name, Options
from nmpc_orc.support.digests import digest, source_digest
from nmpc_orc.support.errors import InputError
from nmpc_orc.support.files import NewFolderIn, safe_name, temporary_folder
from nmpc_orc.support.notices import take_notices
from nmpc_orc.support.terms import term
from nmpc_orc.support.versions import library_versions

MAX_RUNS = 20_000
"""The most runs that a study may have."""
_RESUMABLE = ("tune", "benchmark")
"""The commands whose folder keeps a list of the finished tasks, so that repeating them resumes them."""
_MAX_GRID_REFINEMENT = 4
"""The bound's input grid is at most this many times finer than the shortest sample time, to limit its size."""


def check_run_count(count: int) -> None:
    if count > MAX_RUNS:
        raise InputError(f"That is {count} runs, and a study may have {MAX_RUNS}. Split it.")


def common_grid_s(sample_times_s: Sequence[float]) -> float:
    """The coarsest input grid that contains every controller's, so that one bound holds for all.

    If that grid would be too fine, the shortest sample time is used instead.
    """
    grid_s = math.gcd(*(round(1000 * sample_s) for sample_s in sample_times_s)) / 1000
    shortest_s = min(sample_times_s)
    return grid_s if grid_s >= shortest_s / _MAX_GRID_REFINEMENT else shortest_s


@contextlib.contextmanager
def open_session(
    command: str,
    definitions: Definitions,
    cases: Sequence[Case],
    request: dict[str, Any],
    grid_s: float | None = None,
) -> Iterator["Session"]:
    """Open the study of these cases. It is saved if the block ends normally.

    `request` holds the command's own arguments. `grid_s` is the input grid of the optima, if any will be computed.
    """
    options = definitions.options
    notes = [*definitions.notes, *(note for case in cases for note in case.scenario.notes)]
    for case in cases:
        optimised = [case.scenario] if case.simulator.has_bound else map(case.scenario.during, case.windows)
        for scenario in optimised:
            check_size(scenario, grid_s or math.inf)
    described = describe_settings(cases, definitions.controllers, definitions.models) | {"request": request}
    with open_study(command, request.get("suite") or cases[0].family, described, options, notes) as session:
        # These are recorded after the fingerprint is taken. It covers their effect, and not their spelling.
        session.study.settings["overrides"] = plain(dict(options.overrides or {}))
        session.study.settings["log_options"] = plain(dict(options.log_options or {}))
        yield session


@contextlib.contextmanager
def open_study(
    command: str, subject: str, settings: dict[str, Any], options: Options, notes: Sequence[str]
) -> Iterator["Session"]:
    """Open a study's folder and its workers, given the settings to record. It is saved if the block ends normally.

    The fingerprint covers all that the results depend on. If no folder was named, it is part of the new folder's
    name, so that repeating a command finds the same folder.
    """
    study = Study(_folder(options.out), command, settings=settings, versions=library_versions())
    study.fingerprint = digest(command, settings, options.fingerprinted(), study.versions, source_digest())
    if isinstance(options.out, NewFolderIn):
        name = safe_name(f"{command}-{subject}-{study.fingerprint[:6]}")
        folders = (
            study.folder / (f"{name}-{number}" if number > 1 else name) for number in itertools.count(1)
        )
        study.folder = next(itertools.filterfalse(is_outdated, folders))
    progress = options.reporter()
    with open_pool(options.jobs, options.scheduler) as pool:
        finished = False
        store = Store(study.folder, study.fingerprint, options.overwrite, command in _RESUMABLE)
        try:
            session = Session(study, store, pool, progress, options.time_limit_s)
            session.note(*notes, *take_notices())
            yield session
            session.note(*take_notices())
            study.save()
            finished = True
        finally:
            store.close(finished)
            progress.close()


def _folder(out: Name | None) -> Path:
    if out == "":
        raise InputError(f"{term('out')} is empty. Name a folder.")
    return temporary_folder() if out is None else Path(out).expanduser()


class Session:
    """A study in progress: its record, its result folder, and the workers that run its tasks."""

    def __init__(
        self, study: Study, store: Store, pool: Pool, progress: Progress, time_limit_s: float | None
    ) -> None:
        self.study = study
        self.progress = progress
        self.time_limit_s = time_limit_s
        self._store = store
        self._pool = pool

    def note(self, *texts: str) -> None:
        """Record and show each note that the study does not have yet."""
        for text in texts:
            if text not in self.study.notes:
                self.study.notes.append(text)
                self.progress.note(text)

    def save_so_far(self, missing: str) -> Study:
        """Write results.json before a long last step. Its notes say what is `missing`, in case that step never ends."""
        saved = dataclasses.replace(self.study, notes=[*self.study.notes, missing])
        saved.save()
        return saved

    def file_name(self, wish: str, suffix: str) -> str:
        """A name close to `wish` for a new file in the folder, which replaces no file of the user's."""
        return self._store.name(wish + suffix, wish, suffix)

    def complete(self, jobs: Sequence[tuple[str, Task]]) -> list[dict[str, Any]]:
        """Return the record of each task, from the folder if it is there, and else by running the task.

        A job is a task with a name. The name identifies it within the study, and names its trajectory file.
        """
        keys = [digest(name) for name, _ in jobs]
        for key, (name, _) in zip(keys, jobs, strict=True):
            self._store.name(key, name)
        tasks = dict(zip(keys, (task for _, task in jobs), strict=True))
        records = {key: found for key, task in tasks.items() if (found := self._store.get(key, digest(task)))}
        missing = [(key, task) for key, task in tasks.items() if key not in records]
        self.note(*take_notices())
        if records:
            self.progress.note(f"Resuming: {len(records)} of {len(jobs)} results are already in the folder.")
        self.progress.expect(len(missing))
        for index, outcome in self._pool.map([task for _, task in missing], self.progress):
            key, task = missing[index]
            records[key] = self._store.put(key, digest(task), outcome)
            self.note(*outcome.notices)
            self.progress.finish(index, task.label)
        return [records[key] for key in keys]

    def attempt(self, task: Task) -> Outcome:
        """Run a task, and store nothing."""
        self.progress.expect(1)
        [(index, outcome)] = self._pool.map([task], self.progress)
        self.progress.finish(index, task.label)
        return outcome

    def replace(self, name: str, task: Task, outcome: Outcome) -> dict[str, Any]:
        """Store a better outcome in place of that of a completed job."""
        return self._store.put(digest(name), digest(task), outcome)

    def discard(self, file_names: Iterable[str]) -> None:
        """Delete trajectories that results.json will not name, and that overwriting would therefore leave behind.

        A resumable study keeps them, since it lists all its files and would otherwise have to compute them again.
        """
        if self.study.command not in _RESUMABLE:
            for name in file_names:
                (self.study.folder / name).unlink(missing_ok=True)

    def job_name(self, task: RunTask) -> str:
        """A name for a run, from its controller and from whatever else varies within the study."""
        settings = self.study.settings
        controller = task.controller.name
        if controller.startswith(("bound", "reference")):
            controller += " "  # This keeps the name apart from those of the optima's jobs.
        parts = (
            len(settings["scenarios"]) > 1 and task.case.family,
            controller,
            task.variant,
            len(settings["previews"]) > 1 and task.case.preview,
            len(settings["seeds"]) > 1 and f"seed{task.case.seed}",
        )
        return "\n".join(part for part in parts if part)
