"""Carrying out a study: running what is not in its folder yet, and scoring runs against bounds."""

import contextlib
import dataclasses
import itertools
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from nmpc_orc.execution.pool import Pool, open_pool
from nmpc_orc.execution.progress import Progress
from nmpc_orc.execution.tasks import OptimumTask, RunTask, Task
from nmpc_orc.optimal.bound.optimum import Optimum, OptimumStatus, Policy
from nmpc_orc.optimal.bound.search import check_size
from nmpc_orc.optimal.case import Case, make_case
from nmpc_orc.results.folder import Outcome, Store, is_outdated
from nmpc_orc.results.records import Run, record
from nmpc_orc.results.study import Study
from nmpc_orc.studies.provenance import describe_settings
from nmpc_orc.studies.setup.definitions import Definitions
from nmpc_orc.studies.setup.options import Name
from nmpc_orc.support.digests import digest, source_digest
from nmpc_orc.support.errors import InputError
from nmpc_orc.support.files import NewFolderIn, safe_name, temporary_folder
from nmpc_orc.support.notices import take_notices
from nmpc_orc.support.terms import term
from nmpc_orc.support.versions import library_versions

MAX_RUNS = 20_000


def check_run_count(count: int) -> None:
    if count > MAX_RUNS:
        raise InputError(f"That is {count} runs, and a study may have {MAX_RUNS}. Split it.")


def common_grid_s(sample_times_s: Sequence[float]) -> float:
    """The coarsest input grid that contains every controller's, so that one bound holds for all."""
    grid_s = math.gcd(*(round(1000 * sample_s) for sample_s in sample_times_s)) / 1000
    return grid_s if grid_s >= min(sample_times_s) / 4 else min(sample_times_s)


@contextlib.contextmanager
def open_session(
    command: str,
    definitions: Definitions,
    cases: Sequence[Case],
    request: dict[str, Any],
    grid_s: float | None = None,
) -> Iterator["Session"]:
    """The study is saved if the block ends normally.

    `request` holds the command's own options. `grid_s` is that of the optima to come, if any.
    """
    options, notes = (
        definitions.options,
        [*definitions.notes, *(note for one in cases for note in one.scenario.notes)],
    )
    for case in cases:
        for scenario in (
            [case.scenario] if case.simulator.has_bound else map(case.scenario.during, case.windows)
        ):
            check_size(scenario, grid_s or math.inf)
    described = describe_settings(cases, definitions.controllers) | {"request": request}
    study = Study(_folder(options.out), command, settings=described, versions=library_versions())
    study.fingerprint = digest(command, described, options.fingerprinted(), study.versions, source_digest())
    if isinstance(options.out, NewFolderIn):
        name = safe_name(f"{command}-{request.get('suite') or cases[0].family}-{study.fingerprint[:6]}")
        folders = (
            study.folder / (f"{name}-{number}" if number > 1 else name) for number in itertools.count(1)
        )
        study.folder = next(itertools.filterfalse(is_outdated, folders))
    progress = _progress(options.progress)
    with open_pool(options.jobs, options.scheduler) as pool:
        resumable, finished = command in ("tune", "benchmark"), False
        store = Store(study.folder, study.fingerprint, options.overwrite, resumable)
        try:
            session = Session(study, store, pool, progress)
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


def _progress(wish: bool | Progress) -> Progress:
    if isinstance(wish, Progress):
        return wish
    from nmpc_orc.execution.progress_bars import ProgressBars

    return ProgressBars() if wish else Progress()


class Session:
    def __init__(self, study: Study, store: Store, pool: Pool, progress: Progress) -> None:
        self.study, self._store, self._pool, self.progress = study, store, pool, progress
        self._bound_tasks: dict[str, tuple[str, OptimumTask]] = {}

    def note(self, *texts: str) -> None:
        for text in texts:
            if text not in self.study.notes:
                self.study.notes.append(text)
                self.progress.note(text)

    def file_name(self, wish: str, suffix: str) -> str:
        return self._store.name(wish + suffix, wish, suffix)

    def complete(self, jobs: Sequence[tuple[str, Task]]) -> list[dict[str, Any]]:
        """The record of each task. Its name identifies it within the study, and names its file."""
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

    def run(self, tasks: Sequence[RunTask], grid_s: float | None, prefix: str = "") -> list[Run]:
        """Run these, and the optima that their scenarios still lack, unless `grid_s` is None."""
        cases = {task.case.scenario.name: task.case for task in tasks}
        optima = [job for case in cases.values() for job in self._optima(case, grid_s, prefix)]
        named = [(prefix + self._file_name(task), task) for task in tasks]
        records = self.complete([*optima, *named])
        for (name, task), found in zip(optima, records, strict=False):
            self.add_optimum(cases[task.case.scenario.name], name, task, record(Optimum, found))
        return [record(Run, found) for found in records[len(optima) :]]

    def add_optimum(self, case: Case, name: str, task: OptimumTask, optimum: Optimum) -> None:
        scenario = case.scenario.name
        if case.simulator.has_bound:
            self.study.bounds[scenario], self._bound_tasks[scenario] = optimum, (name, task)
        else:
            self.study.references.setdefault(scenario, []).append(optimum)

    def _optima(self, case: Case, grid_s: float | None, prefix: str) -> list[tuple[str, OptimumTask]]:
        scenario = case.scenario
        if grid_s is None or scenario.name in self.study.bounds or scenario.name in self.study.references:
            return []
        if len(self.study.settings["scenarios"]) > 1:
            prefix += f"{scenario.name}-"
        return optimum_tasks(case, Policy.FSH, grid_s, prefix)

    def _file_name(self, task: RunTask) -> str:
        described, case = self.study.settings, task.case
        parts = (
            len(described["scenarios"]) > 1 and case.family,
            task.controller.name + (" " if task.controller.name.startswith(("bound", "reference")) else ""),
            task.variant,
            len(described["previews"]) > 1 and case.preview,
            len(described["seeds"]) > 1 and f"seed{case.seed}",
        )
        return "\n".join(part for part in parts if part)

    def score(self, runs: Sequence[Run]) -> None:
        """Give each run its share of the bound and its rank. A bound that a feasible run beats is solved again."""
        for scenario in self.study.bounds:
            own = [run for run in runs if run.scenario == scenario]
            if own and (best := min(own, key=lambda run: run.standing)).feasible:
                self._challenge(scenario, best)
        for run in runs:
            bound = self.study.bounds.get(run.scenario)
            if bound and bound.net_power_W and bound.net_power_W > 0 and run.net_power_W is not None:
                run.fraction_of_bound = run.net_power_W / bound.net_power_W
                if run.feasible and run.fraction_of_bound > 1:
                    run.message = _above_the_bound(run, self.study.signals.limit_labels)
        for _, group in itertools.groupby(sorted(runs, key=_contest), _contest):
            for rank, run in enumerate(sorted(group, key=lambda run: run.standing), start=1):
                run.rank = rank

    def _challenge(self, scenario: str, run: Run) -> None:
        bound, (name, task) = self.study.bounds[scenario], self._bound_tasks[scenario]
        assert run.net_power_W is not None
        if bound.net_power_W is not None and run.net_power_W <= bound.net_power_W:
            return
        again = dataclasses.replace(task, start_from=self.study.trajectory(run))
        self.progress.expect(1)
        [(index, outcome)] = self._pool.map([again], self.progress)
        self.progress.finish(index, again.label)
        found = record(Optimum, outcome.record)
        if found.status == OptimumStatus.OPTIMAL and (found.net_power_W or 0) > (
            bound.net_power_W or -math.inf
        ):
            improved = outcome.record | {
                "guesses_W": bound.guesses_W | found.guesses_W,
                "guesses_met": bound.guesses_met,
            }
            self.study.bounds[scenario] = record(
                Optimum, self._store.put(digest(name), digest(task), Outcome(improved, outcome.csv))
            )


def optimum_tasks(
    case: Case, policy: Policy, grid_s: float, prefix: str = ""
) -> list[tuple[str, OptimumTask]]:
    """The bound; or, on a simulator that has none, a reference for each window."""
    if case.simulator.has_bound:
        return [(f"{prefix}bound", OptimumTask(case, policy, grid_s))]
    parts = {
        one.start_s: make_case(case.model, case.scenario.during(one), case.conditions) for one in case.windows
    }
    return [
        (f"{prefix}reference-{at_s:g}s", OptimumTask(part, policy, grid_s, at_s))
        for at_s, part in parts.items()
    ]


def _above_the_bound(run: Run, labels: dict[str, str]) -> str:
    used = [
        f"the {labels[name]} by {one['peak']:.3g} {one['unit']}"
        for name, one in run.violations.items()
        if one["duration_s"]
    ]
    if used:
        return f"Above the bound. A possible cause: within tolerance or excused, it exceeds {' and '.join(used)}."
    return "Above the bound, though it exceeds no limit. A possible cause: the bound is a local optimum."


def _contest(run: Run) -> tuple[str, str, int]:
    return run.scenario, run.preview, run.seed
