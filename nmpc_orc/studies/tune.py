"""`tune`: sweep or search a controller's settings, recommend one, and check it on another scenario."""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import tomli_w

from nmpc_orc.execution.tasks import RunTask
from nmpc_orc.loading.controller_spec import ControllerSpec
from nmpc_orc.optimal.case import Case
from nmpc_orc.results.records import Candidate, Check, Run, Tuning, plain
from nmpc_orc.results.study import Study
from nmpc_orc.studies.candidates import is_whole, recommend, search, search_ranges, summarise
from nmpc_orc.studies.provenance import describe_scenario
from nmpc_orc.studies.scoring.scorer import Scorer
from nmpc_orc.studies.session import Session, check_run_count, common_grid_s, open_session
from nmpc_orc.studies.setup.definitions import Definitions
from nmpc_orc.studies.setup.options import Options
from nmpc_orc.support.errors import InputError
from nmpc_orc.support.files import write_atomically
from nmpc_orc.support.terms import term

DEFAULT_HORIZONS_S = (10.0, 20.0, 40.0)
DEFAULT_SAMPLE_TIMES_S = (1.0, 2.0, 4.0)
MAX_CANDIDATES = 2000
_HELD_OUT = ("motorway-braking", "motorway", "power-limit-high-flow", "power-limit")


@dataclass(frozen=True)
class TuningRequest:
    horizons_s: tuple[float, ...]
    sample_times_s: tuple[float, ...]
    trials: int | None
    tolerance: float
    step_budget_s: float | None
    check: str | None
    bound: bool

    def __post_init__(self) -> None:
        sweeps = {"horizons_s": self.horizons_s, "sample_times_s": self.sample_times_s}
        numbers: dict[str, Any] = sweeps | {"step_budget_s": [self.step_budget_s], "trials": [self.trials]}
        for keyword, values in numbers.items():
            for value in values:
                if value is not None and not 0 < value < math.inf:
                    raise InputError(f"{term(keyword)} should be positive, not {value:g}.")
        if not 0 <= self.tolerance < 1:
            raise InputError(
                f"{term('tolerance')} should be a share of the bound from 0 to 1, not {self.tolerance:g}."
            )
        if (
            count := max(self.trials or 0, math.prod(max(len(values), 1) for values in sweeps.values()))
        ) > MAX_CANDIDATES:
            raise InputError(
                f"That is {count} settings, and a tuning study may have {MAX_CANDIDATES}. Try fewer."
            )


def tune(
    scenarios: Sequence[str | Path],
    controller: Any,
    request: TuningRequest,
    seeds: Sequence[int],
    options: Options,
) -> Study:
    if not scenarios or not seeds:
        raise InputError("Name at least one scenario and one seed.")
    definitions = Definitions(scenarios, [controller], options)
    [spec] = definitions.controllers
    choices = _choices(spec, request)
    grid = [dict(zip(choices, values, strict=True)) for values in itertools.product(*choices.values())]
    for values in [*grid, *_corners(spec, request)]:
        spec.with_values(values, f"{term('horizons_s')}, {term('sample_times_s')} or [search]")
    for name, span in search_ranges(spec).items() if request.trials else ():
        if is_whole(value := spec.parameters[name], *span):
            definitions.notes.append(
                f"{name} is searched in whole numbers. For others, write its {value} as {value}.0."
            )
    check_run_count((request.trials or len(grid)) * len(scenarios) * len(seeds))
    held_out = _held_out(definitions, request.check, seeds)
    cases = list(definitions.cases(seeds))
    grid_s = common_grid_s(choices.get("sample_time_s", [spec.file.sample_time_s])) if request.bound else None
    with open_session("tune", definitions, cases, plain(request), grid_s) as session:
        tuning = _Tuner(session, Scorer(session), spec, cases, grid_s, numbered=bool(request.trials))
        if request.trials:
            search(spec, choices, int(request.trials), cases[0].seed, tuning.evaluate)
        else:
            tuning.evaluate(grid)
        tuning.conclude(request, held_out)
    return session.study


def _choices(spec: ControllerSpec, request: TuningRequest) -> dict[str, Sequence[float]]:
    if request.horizons_s and not spec.accepts("horizon_s"):
        raise InputError(
            f"{term('horizons_s')}: {spec.name} has no horizon. Use {term('sample_times_s')} or {term('trials')}."
        )
    given = {"horizon_s": request.horizons_s, "sample_time_s": request.sample_times_s}
    choices: dict[str, Sequence[float]] = {
        name: sorted(set(map(float, values))) for name, values in given.items() if values
    }
    if choices or request.trials:
        return choices
    return (
        {"horizon_s": DEFAULT_HORIZONS_S}
        if spec.accepts("horizon_s")
        else {"sample_time_s": DEFAULT_SAMPLE_TIMES_S}
    )


def _corners(spec: ControllerSpec, request: TuningRequest) -> list[dict[str, Any]]:
    ranges = search_ranges(spec) if request.trials else {}
    return [{name: span[end] for name, span in ranges.items()} for end in (0, 1)]


def _held_out(definitions: Definitions, check: str | None, seeds: Sequence[int]) -> Case:
    """Under the same conditions, and with a seed that the tuning does not use."""
    tuned = {file.name for file in definitions.files}
    file = definitions.read(
        check or next((name for name in _HELD_OUT if name not in tuned), _HELD_OUT[0]), False
    )
    if file.name in tuned:
        if not file.synthetic:
            raise InputError(f"{term('check')}: '{file.name}' is also tuned on. Name another scenario.")
        file = dataclasses.replace(file, name=f"{file.name} (held out)")
    unused = next(seed for seed in itertools.count() if seed not in seeds)
    return next(definitions.cases([unused], files=[file]))


@dataclass
class _Tuner:
    session: Session
    scorer: Scorer
    spec: ControllerSpec
    cases: list[Case]
    grid_s: float | None
    numbered: bool
    tried: dict[str, tuple[ControllerSpec, dict[str, Any], list[Run]]] = field(default_factory=dict)

    def evaluate(self, proposals: list[dict[str, Any]]) -> list[list[Run]]:
        tasks = []
        for values in proposals:
            variant = f"trial {len(self.tried) + 1}" if self.numbered else _label(values)
            spec = self.spec.with_values(values)
            self.tried[variant] = spec, values, []
            tasks += [RunTask(case, spec, variant) for case in self.cases]
        for run in self.scorer.run(tasks, self.grid_s):
            self.tried[run.variant or ""][2].append(run)
            self.session.study.runs.append(run)
        return [runs for _, _, runs in list(self.tried.values())[-len(proposals) :]]

    def conclude(self, request: TuningRequest, held_out: Case) -> None:
        study = self.session.study
        self.scorer.score(study.runs, with_blame=False)
        best_W = {name: self._yardstick_W(name) for name in study.settings["scenarios"]}
        candidates = [summarise(*tried, best_W) for tried in self.tried.values()]
        chosen, verdict = recommend(candidates, request.tolerance, request.step_budget_s)
        study.tuning = Tuning(verdict, chosen.variant if chosen else None, candidates)
        if chosen:
            spec, _, (study.best, *_) = self.tried[chosen.variant]
            study.tuning.check, study.tuning.controller_file = (
                self._check(spec, chosen, held_out),
                self._save(spec),
            )

    def _yardstick_W(self, scenario: str) -> float:
        study = self.session.study
        bound = study.bounds.get(scenario)
        powers = (run.net_power_W or 0 for run in study.runs if run.scenario == scenario)
        return max((bound and bound.bound_W) or max(powers), 1e-9)

    def _check(self, spec: ControllerSpec, chosen: Candidate, held_out: Case) -> Check:
        session = self.session
        [run] = self.scorer.run(
            [RunTask(held_out, spec, chosen.variant)], self.grid_s and spec.file.sample_time_s, "check-"
        )
        self.scorer.score([run])
        bound = session.study.bounds.pop(run.scenario, None)
        plan = session.study.plans.pop(run.scenario, None)
        references = session.study.references.pop(run.scenario, [])
        if not run.feasible:
            session.note(
                f"The recommended setting is not feasible on {run.scenario}, the check. {run.message}"
            )
        return Check(run, bound, references, plain(describe_scenario(held_out)), plan)

    def _save(self, spec: ControllerSpec) -> str | None:
        session = self.session
        if spec.pickled is not None:
            session.note("A controller given as a Python object has no file; its tuned values are in `best`.")
            return None
        tuned_on = ", ".join(dict.fromkeys(case.family for case in self.cases))
        table = plain(spec.file) | {
            "name": f"{spec.name}-tuned",
            "description": f"{spec.name}, tuned on {tuned_on}",
        }
        table["parameters"] = plain(spec.parameters)
        name = session.file_name("tuned", ".toml")
        write_atomically(
            session.study.folder / name, tomli_w.dumps({k: v for k, v in table.items() if v is not None})
        )
        return name


def _label(values: dict[str, Any]) -> str:
    return ", ".join(
        f"{name.removesuffix('_s').replace('_', ' ')} {value:g} s" for name, value in values.items()
    )
