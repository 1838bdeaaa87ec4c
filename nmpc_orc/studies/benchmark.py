"""`benchmark`: every combination of a suite's scenarios, plants, controllers, previews and seeds."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any

from annotated_types import Ge, MinLen

from nmpc_orc.controllers.nmpc.backend import Solver
from nmpc_orc.execution.tasks import RunTask
from nmpc_orc.loading.controller_files import DEFAULT_CONTROLLERS, load_controller
from nmpc_orc.results.leaderboard import identity, leaderboard, regressions
from nmpc_orc.results.records import plain
from nmpc_orc.results.study import Study
from nmpc_orc.scenarios.files import Realism, SimulatorName
from nmpc_orc.scenarios.forecast import Preview
from nmpc_orc.studies.scoring.plans import Publish, add_whole_drive_plans
from nmpc_orc.studies.scoring.scorer import Scorer
from nmpc_orc.studies.session import check_run_count, common_grid_s, open_session
from nmpc_orc.studies.setup.definitions import Definitions
from nmpc_orc.studies.setup.options import Name, Options
from nmpc_orc.support.definitions import Definition, dotted, locate, read_toml, validate
from nmpc_orc.support.errors import InputError
from nmpc_orc.support.terms import term

SUITES = "scenarios/suites"
"""The folder of the built-in suites."""


@dataclass(frozen=True)
class Suite(Definition):
    """The keys of a suite file."""

    scenarios: Annotated[tuple[str, ...], MinLen(1)]
    controllers: Annotated[tuple[str, ...], MinLen(1)] = DEFAULT_CONTROLLERS
    previews: Annotated[tuple[Preview, ...], MinLen(1)] = (Preview.NONE,)
    seeds: Annotated[tuple[Annotated[int, Ge(0)], ...], MinLen(1)] = (0,)
    description: str = ""
    plant: str | None = None
    plants: tuple[str, ...] = ()
    solver: Solver | None = None
    conditions: Realism | None = None
    simulator: SimulatorName | None = None  # type: ignore[valid-type]
    set: dict[str, Any] = field(default_factory=dict)
    """The overrides, with the same keys as `--set`."""

    def __post_init__(self) -> None:
        if self.plant and self.plants:
            raise ValueError("give either plant or plants.")


def benchmark(
    reference: str | Path,
    controllers: Sequence[Any],
    seed: int | None,
    with_bound: bool,
    baseline: str | Path | None,
    publish: Publish,
    options: Options,
) -> Study:
    """Run a suite, and compare it with the earlier results in the folder `baseline`, if that is given.

    Where `controllers`, `seed` and `options` are given, they replace the suite's own choices.
    """
    path = locate(SUITES, reference)
    suite = validate(Suite, read_toml(path), path)
    earlier = None if baseline is None else Study.load(baseline)
    try:
        scenarios = [locate("scenarios", name, path.parent) for name in suite.scenarios]
        specs = controllers or [load_controller(name, path.parent) for name in suite.controllers]
        named = [] if options.plant else filter(None, (suite.plant, *suite.plants))
        plants = list(dict.fromkeys(locate("plant", name, path.parent) for name in named))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    seeds = list(dict.fromkeys(suite.seeds if seed is None else [seed]))
    previews = list(dict.fromkeys(suite.previews))
    check_run_count(len(scenarios) * max(len(plants), 1) * len(specs) * len(previews) * len(seeds))
    options = dataclasses.replace(
        options,
        overrides=dotted(suite.set) | dict(options.overrides or {}),
        solver=options.solver or suite.solver,
        conditions=options.conditions or suite.conditions,
        simulator=options.simulator or suite.simulator,
    )
    definitions = Definitions(scenarios, specs, options, plants, chooses_simulator=True)
    cases = list(definitions.cases(seeds, previews))
    specs = definitions.controllers
    tasks = [RunTask(case, spec) for case in cases for spec in specs]
    definitions.notes += _baseline_notes(earlier, tasks, options.out) if earlier else []
    grid_s = common_grid_s([spec.file.sample_time_s for spec in specs]) if with_bound else None
    with open_session(
        "benchmark", definitions, cases, {"suite": path.stem, "bound": with_bound}, grid_s
    ) as session:
        study = session.study
        scorer = Scorer(session)
        study.runs = scorer.run(tasks, grid_s)
        scorer.score(study.runs)
        study.leaderboard = leaderboard(study.runs)
        if earlier:
            study.regressions = regressions(study.runs, earlier.runs)
        add_whole_drive_plans(session, [(scorer, study.runs)], publish)
        study.leaderboard = leaderboard(study.runs)  # It now has the runs' shares of the plans.
    return study


def _baseline_notes(earlier: Study, tasks: Sequence[RunTask], out: Name | None) -> list[str]:
    """Refuse a baseline that cannot be compared with these tasks, and return notes on how it differs."""
    if out and earlier.folder.resolve() == Path(out).expanduser().resolve():
        raise InputError(
            f"{term('baseline')} and {term('out')} are both {earlier.folder}. Write the new results elsewhere."
        )
    planned = {(task.case.family, task.controller.name, task.case.preview, task.case.seed) for task in tasks}
    known = set(map(identity, earlier.runs))
    if not planned & known:
        raise InputError(
            f"{term('baseline')}: {earlier.folder} has no run with the same scenario, controller, preview and seed."
        )
    notes = []
    if planned != known:
        notes.append(
            f"Only {len(planned & known)} runs are both here ({len(planned)}) and in the baseline ({len(known)})."
        )
    plants = {run.family: earlier.plant_of(run.scenario)["plant"] for run in earlier.runs}
    cases = [task.case for task in tasks if task.case.family in plants]
    if any(plants[case.family] != plain(case.model.plant) for case in cases):
        notes.append("The baseline is of another plant.")
    return notes
