"""Carrying out a study: running what is not in its folder yet, and scoring runs against bounds."""

import contextlib
import dataclasses
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from nmpc_orc.controllers.backend import Solver
from nmpc_orc.controllers.spec import ControllerSpec
from nmpc_orc.experiments.execution.pool import Pool, open_pool
from nmpc_orc.experiments.progress import Progress
from nmpc_orc.experiments.provenance import describe_settings, library_versions
from nmpc_orc.experiments.records import Optimum, Run, Study, record
from nmpc_orc.experiments.setting import Setting
from nmpc_orc.experiments.store import Store
from nmpc_orc.experiments.tasks import BoundTask, Outcome, RunTask, Task
from nmpc_orc.experiments.windows import window_of
from nmpc_orc.optimal.bound import BoundStatus, check_size
from nmpc_orc.optimal.case import make_case
from nmpc_orc.optimal.policies import Policy
from nmpc_orc.scenarios.files import SimulatorKind
from nmpc_orc.support.cache import digest, source_digest
from nmpc_orc.support.compiled import compiler
from nmpc_orc.support.errors import InputError
from nmpc_orc.support.files import safe_name

MAX_RUNS = 20_000


@dataclass(frozen=True)
class Execution:
    """Where and how a study runs. None of this changes a score."""

    out: Path
    name_folder: bool = False
    """Whether to make a folder inside `out`, named after the study."""
    overwrite: bool = False
    jobs: int | None = None
    scheduler: str | None = None
    progress: Progress = field(default_factory=Progress)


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
    settings: Sequence[Setting],
    controllers: Sequence[ControllerSpec],
    request: dict[str, Any],
    notes: Sequence[str],
    execution: Execution,
    grid_s: float | None = None,
) -> Iterator["Session"]:
    """The study is saved if the block ends normally.

    `request` holds the command's own options. `grid_s` is that of the optima to come, if any.
    """
    if grid_s:
        _check_sizes(settings, grid_s)
    described = describe_settings(settings, controllers) | {"request": request}
    study = Study(execution.out, command, settings=described, versions=library_versions())
    study.fingerprint = digest(command, described, study.versions, source_digest("**/*.py"))
    if execution.name_folder:
        study.folder /= safe_name(
            f"{command}-{request.get('suite') or settings[0].file.name}-{study.fingerprint[:6]}"
        )
    if compiler() is None:
        rti = any(spec.parameters.get("solver") == Solver.RTI for spec in controllers)
        notes = [
            *notes,
            f"No working C compiler was found, so {'rti and ' * rti}the model run uncompiled, and slower.",
        ]
    with open_store(study, execution, resumable=command in ("tune", "benchmark")) as session:
        for note in dict.fromkeys([*notes, *(note for setting in settings for note in setting.notes)]):
            session.note(note)
        yield session
        study.save()


@contextlib.contextmanager
def open_store(study: Study, execution: Execution, resumable: bool) -> Iterator["Session"]:
    with open_pool(execution.jobs, execution.scheduler) as pool:
        store, finished = Store(study.folder, study.fingerprint, execution.overwrite, resumable), False
        try:
            yield Session(study, store, pool, execution.progress)
            finished = True
        finally:
            store.close(finished)
            execution.progress.close()


class Session:
    def __init__(self, study: Study, store: Store, pool: Pool, progress: Progress) -> None:
        self.study, self._store, self._pool, self._progress = study, store, pool, progress
        self._bound_tasks: dict[str, tuple[str, BoundTask]] = {}

    def note(self, text: str) -> None:
        self.study.notes.append(text)
        self._progress.note(text)

    def file_name(self, wish: str, suffix: str) -> str:
        return self._store.name(wish + suffix, wish, suffix)

    def complete(self, jobs: Sequence[tuple[str, Task]]) -> list[dict[str, Any]]:
        """The record of each task. Its name identifies it within the study, and names its file."""
        keys = [digest(name) for name, _ in jobs]
        for key, (name, _) in zip(keys, jobs, strict=True):
            self._store.name(key, name)
        records = {key: found for key in keys if (found := self._store.get(key))}
        missing = [(key, task) for key, (_, task) in zip(keys, jobs, strict=True) if key not in records]
        if records:
            self._progress.note(f"Resuming: {len(records)} of {len(jobs)} results are already in the folder.")
        self._progress.expect(len(missing))
        for index, outcome in self._pool.map([task for _, task in missing], self._progress):
            key, task = missing[index]
            records[key] = self._store.put(key, outcome)
            self._progress.finish(index, task.label)
        return [records[key] for key in keys]

    def run(self, tasks: Sequence[RunTask], grid_s: float | None, prefix: str = "") -> list[Run]:
        """Run these, and the optima that their scenarios still lack, unless `grid_s` is None."""
        settings = {task.setting.scenario.name: task.setting for task in tasks}
        optima = [job for setting in settings.values() for job in self._optima(setting, grid_s, prefix)]
        named = [(prefix + self._file_name(task), task) for task in tasks]
        records = self.complete([*optima, *named])
        for (name, task), found in zip(optima, records, strict=False):
            self.add_optimum(settings[task.case.scenario.name], name, task, record(Optimum, found))
        return [record(Run, found) for found in records[len(optima) :]]

    def add_optimum(self, setting: Setting, name: str, task: BoundTask, optimum: Optimum) -> None:
        scenario = setting.scenario.name
        if setting.simulator is SimulatorKind.FINITE_VOLUME:
            self.study.references.setdefault(scenario, []).append(optimum)
        else:
            self.study.bounds[scenario], self._bound_tasks[scenario] = optimum, (name, task)

    def _optima(self, setting: Setting, grid_s: float | None, prefix: str) -> list[tuple[str, BoundTask]]:
        scenario = setting.scenario
        if grid_s is None or scenario.name in self.study.bounds or scenario.name in self.study.references:
            return []
        prefix += f"{scenario.name}-" * (len(self.study.settings["scenarios"]) > 1)
        return optimum_tasks(setting, Policy.FSH, grid_s, prefix)

    def _file_name(self, task: RunTask) -> str:
        described, setting = self.study.settings, task.setting
        parts = (
            len(described["scenarios"]) > 1 and setting.file.name,
            task.controller.name + " " * task.controller.name.startswith(("bound", "reference")),
            task.variant,
            len(described["previews"]) > 1 and setting.preview,
            len(described["seeds"]) > 1 and f"seed{setting.seed}",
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
                    run.message = (
                        "Above the bound, which keeps the limits exactly: a feasible run has tolerances."
                    )
        for _, group in itertools.groupby(sorted(runs, key=_contest), _contest):
            for rank, run in enumerate(sorted(group, key=lambda run: run.standing), start=1):
                run.rank = rank

    def _challenge(self, scenario: str, run: Run) -> None:
        bound, (name, task) = self.study.bounds[scenario], self._bound_tasks[scenario]
        assert run.net_power_W is not None
        if bound.net_power_W is not None and run.net_power_W <= bound.net_power_W:
            return
        again = dataclasses.replace(task, start_from=self.study.trajectory(run))
        self._progress.expect(1)
        [(index, outcome)] = self._pool.map([again], self._progress)
        self._progress.finish(index, again.label)
        found = record(Optimum, outcome.record)
        if found.status == BoundStatus.OPTIMAL and (found.net_power_W or 0) > (
            bound.net_power_W or -math.inf
        ):
            improved = outcome.record | {"guesses_W": bound.guesses_W | found.guesses_W}
            self.study.bounds[scenario] = record(
                Optimum, self._store.put(digest(name), Outcome(improved, outcome.csv))
            )


def optimum_tasks(
    setting: Setting, policy: Policy, grid_s: float, prefix: str = ""
) -> list[tuple[str, BoundTask]]:
    """The bound; or, on the finite-volume simulator, a reference for each window."""
    if setting.simulator is SimulatorKind.MOVING_BOUNDARY:
        assert setting.case is not None
        return [(f"{prefix}bound", BoundTask(setting.case, policy, grid_s))]
    tasks, conditions = [], setting.file.conditions
    for window in setting.windows:
        scenario = window_of(setting.scenario, window)
        case = make_case(setting.model, scenario, conditions.actuators, conditions.start_margin_K)
        tasks.append(
            (f"{prefix}reference-{window.start_s:g}s", BoundTask(case, policy, grid_s, window.start_s))
        )
    return tasks


def _check_sizes(settings: Sequence[Setting], grid_s: float) -> None:
    for setting in settings:
        if setting.simulator is SimulatorKind.MOVING_BOUNDARY:
            check_size(setting.scenario, grid_s)
        for window in setting.windows:
            check_size(window_of(setting.scenario, window), grid_s)


def _contest(run: Run) -> tuple[str, str, int]:
    return run.scenario, run.preview, run.seed
