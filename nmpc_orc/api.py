"""One function for each command. docs/python.md describes the arguments that they share."""

import atexit
import shutil
import tempfile
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from nmpc_orc.controllers.files import DEFAULT_CONTROLLERS
from nmpc_orc.experiments import benchmark as suites
from nmpc_orc.experiments import compare as comparison
from nmpc_orc.experiments import tune as tuning
from nmpc_orc.experiments.catalogue import catalogue
from nmpc_orc.experiments.inspection import Inspection, inspect_log
from nmpc_orc.experiments.progress import Progress
from nmpc_orc.experiments.records import Study
from nmpc_orc.experiments.session import Execution
from nmpc_orc.experiments.setting import Options
from nmpc_orc.report.results import Results
from nmpc_orc.support.errors import InputError
from nmpc_orc.support.files import NewFolderIn

if TYPE_CHECKING:
    from nmpc_orc.experiments.environment import OrcEnv
    from nmpc_orc.experiments.reproduction import Reproduction

__all__ = [
    "benchmark", "catalogue", "compare", "inspect", "load", "make_env", "optimize", "reproduce", "tune", "write_report",
]  # fmt: skip

Name = str | Path
"""A built-in name or a path."""
Values = Mapping[str, Any] | None


def compare(
    scenario: Name,
    controllers: Any = DEFAULT_CONTROLLERS,
    *,
    horizon_s: float | None = None,
    bound: bool = True,
    seed: int = 0,
    plant: Name | None = None,
    overrides: Values = None,
    preview: str = "none",
    solver: str | None = None,
    conditions: str = "ideal",
    simulator: str | None = None,
    log_options: Values = None,
    out: Name | None = None,
    overwrite: bool = False,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: bool | Progress = False,
) -> Results:
    """Run controllers on a scenario, and rank them against its foresight optimum.

    A controller is a built-in name, a TOML file, "file.py:Class", or a class or object with a `step` method.
    """
    options = Options(plant, overrides, preview, solver, conditions, simulator, log_options)
    execution = _execution(out, overwrite, jobs, scheduler, progress)
    return _published(
        comparison.compare(scenario, _several(controllers), horizon_s, bound, seed, options, execution), out
    )


def optimize(
    scenario: Name,
    policy: str = "fsh",
    *,
    sample_time_s: float = 2.0,
    seed: int = 0,
    plant: Name | None = None,
    overrides: Values = None,
    conditions: str = "ideal",
    simulator: str | None = None,
    log_options: Values = None,
    out: Name | None = None,
    overwrite: bool = False,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: bool | Progress = False,
) -> Results:
    """Solve a scenario with perfect foresight, under the policy fsh, msh, msh-two-step or msh-band."""
    options = Options(plant, overrides, None, None, conditions, simulator, log_options)
    execution = _execution(out, overwrite, jobs, scheduler, progress)
    return _published(comparison.optimize(scenario, policy, sample_time_s, seed, options, execution), out)


def tune(
    scenarios: Name | Iterable[Name],
    controller: Any,
    *,
    horizons_s: Iterable[float] = (),
    sample_times_s: Iterable[float] = (),
    trials: int | None = None,
    tolerance: float = 1e-3,
    step_budget_s: float | None = None,
    check: Name | None = None,
    bound: bool = True,
    seeds: Iterable[int] = (0,),
    plant: Name | None = None,
    overrides: Values = None,
    preview: str = "none",
    solver: str | None = None,
    conditions: str = "ideal",
    simulator: str | None = None,
    log_options: Values = None,
    out: Name | None = None,
    overwrite: bool = False,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: bool | Progress = False,
) -> Results:
    """Sweep horizons and sample times, or search parameters too in so many trials, and recommend a setting."""
    sweeps = tuple(_several(horizons_s)), tuple(_several(sample_times_s))
    request = tuning.TuningRequest(
        *sweeps, trials, tolerance, step_budget_s, str(check) if check else None, bound
    )
    options = Options(plant, overrides, preview, solver, conditions, simulator, log_options)
    execution = _execution(out, overwrite, jobs, scheduler, progress)
    distinct_seeds = list(dict.fromkeys(_several(seeds)))
    return _published(
        tuning.tune(_several(scenarios), controller, request, distinct_seeds, options, execution), out
    )


def benchmark(
    suite: Name = "quick",
    controllers: Any = (),
    *,
    baseline: Name | None = None,
    bound: bool = True,
    seed: int | None = None,
    plant: Name | None = None,
    overrides: Values = None,
    preview: str | None = None,
    solver: str | None = None,
    conditions: str | None = None,
    simulator: str | None = None,
    log_options: Values = None,
    out: Name | None = None,
    overwrite: bool = False,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: bool | Progress = False,
) -> Results:
    """Run a suite. Arguments that are given replace the suite's own choices."""
    options = Options(plant, overrides, preview, solver, conditions, simulator, log_options)
    execution = _execution(out, overwrite, jobs, scheduler, progress)
    return _published(
        suites.benchmark(suite, _several(controllers), seed, bound, baseline, options, execution), out
    )


def reproduce(
    *,
    log: Name | None = None,
    log_options: Values = None,
    solver: str | None = None,
    out: Name | None = None,
    overwrite: bool = False,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: bool | Progress = False,
) -> "Reproduction":
    """Compute the paper's results, and test each of its claims. `log` replaces the synthetic drive cycle."""
    from nmpc_orc.experiments.reproduction import reproduce_paper
    from nmpc_orc.report.paper_figures import write_paper_report

    reproduction = reproduce_paper(
        log, log_options, solver, _execution(out, overwrite, jobs, scheduler, progress)
    )
    if out is not None:
        write_paper_report(reproduction)
    return reproduction


def inspect(
    log: Name,
    *,
    plant: Name | None = None,
    overrides: Values = None,
    log_options: Values = None,
    plot: Name | None = None,
) -> Inspection:
    """Read a log, and find its windows with enough heat. `plot` names a PNG file to draw it in."""
    inspection = inspect_log(log, plant, overrides, log_options)
    if plot is not None:
        from nmpc_orc.report.log_figure import write_log_figure

        write_log_figure(inspection, Path(plot))
    return inspection


def load(folder: Name) -> Results:
    """The results in a folder that a command has filled."""
    return Results.load(folder)


def write_report(folder: Name) -> Path:
    """Rebuild a folder's report.html from its result files, and export every table and figure beside it."""
    from nmpc_orc.report import page

    study = Study.load(folder)
    if study.command != "reproduce":
        return page.write_report(study, export=True)
    from nmpc_orc.experiments.reproduction import Reproduction
    from nmpc_orc.report.paper_figures import write_paper_report

    return write_paper_report(Reproduction.load(folder))


def make_env(
    scenario: Name = "power-limit",
    *,
    sample_time_s: float = 2.0,
    plant: Name | None = None,
    overrides: Values = None,
    preview: str = "none",
    conditions: str = "ideal",
    simulator: str | None = None,
    log_options: Values = None,
) -> "OrcEnv":
    """The closed loop as a Gymnasium environment. Needs the `gym` extra."""
    from nmpc_orc.experiments.environment import OrcEnv

    return OrcEnv(
        scenario, sample_time_s, Options(plant, overrides, preview, None, conditions, simulator, log_options)
    )


def _several(value: Any) -> list[Any]:
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def _execution(
    out: Name | None, overwrite: bool, jobs: int | None, scheduler: str | None, progress: bool | Progress
) -> Execution:
    if out is None:
        out = tempfile.mkdtemp(prefix="nmpc-orc-")
        atexit.register(shutil.rmtree, out, ignore_errors=True)
    if out == "":
        raise InputError("--out is empty. Name a folder.")
    if not isinstance(progress, Progress):
        from nmpc_orc.experiments.progress_bars import ProgressBars

        progress = ProgressBars() if progress else Progress()
    return Execution(
        Path(out).expanduser(), isinstance(out, NewFolderIn), overwrite, jobs, scheduler, progress
    )


def _published(study: Study, out: Name | None) -> Results:
    if out is not None:
        from nmpc_orc.report import page

        page.write_report(study)
    return Results.of(study)
