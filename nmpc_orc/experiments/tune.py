"""`tune`: sweep or search a controller's settings, recommend one, and check it on another scenario."""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import tomli_w

from nmpc_orc.controllers.spec import ControllerSpec
from nmpc_orc.experiments.candidates import Candidate, recommend, search, search_ranges, summarise
from nmpc_orc.experiments.provenance import describe_scenario
from nmpc_orc.experiments.records import Run, Study, plain
from nmpc_orc.experiments.session import Execution, Session, check_run_count, common_grid_s, open_session
from nmpc_orc.experiments.setting import Definitions, Options, Setting
from nmpc_orc.experiments.tasks import RunTask
from nmpc_orc.support.errors import InputError
from nmpc_orc.support.files import write_atomically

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
        given = {"--horizon": self.horizons_s, "--sample-time": self.sample_times_s}
        numbers = [(flag, value) for flag, values in given.items() for value in values]
        for flag, value in [*numbers, ("--step-budget", self.step_budget_s), ("--trials", self.trials)]:
            if value is not None and not 0 < value < math.inf:
                raise InputError(f"{flag} should be positive, not {value:g}.")
        if not 0 <= self.tolerance < 1:
            raise InputError(
                f"--tolerance should be a share of the bound from 0 to 1, not {self.tolerance:g}."
            )
        if (
            count := max(self.trials or 0, math.prod(max(len(values), 1) for values in given.values()))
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
    execution: Execution,
) -> Study:
    if not scenarios or not seeds:
        raise InputError("Name at least one scenario and one seed.")
    definitions = Definitions(scenarios, [controller], options)
    [spec] = definitions.controllers
    choices = _choices(spec, request)
    grid = [dict(zip(choices, values, strict=True)) for values in itertools.product(*choices.values())]
    for values in [*grid, *_corners(spec, request)]:
        spec.with_values(values, "--horizon, --sample-time or [search]")
    check_run_count((request.trials or len(grid)) * len(scenarios) * len(seeds))
    held_out = _held_out(definitions, request.check, seeds)
    settings = list(definitions.settings(seeds))
    grid_s = common_grid_s(choices.get("sample_time_s", [spec.file.sample_time_s])) if request.bound else None
    with open_session(
        "tune", settings, [spec], plain(request), definitions.notes, execution, grid_s
    ) as session:
        tuning = _Tuning(session, spec, settings, grid_s, numbered=bool(request.trials))
        if request.trials:
            search(spec, choices, request.trials, seeds[0], tuning.evaluate)
        else:
            tuning.evaluate(grid)
        tuning.conclude(request, held_out)
    return session.study


def _choices(spec: ControllerSpec, request: TuningRequest) -> dict[str, Sequence[float]]:
    if request.horizons_s and not spec.accepts("horizon_s"):
        raise InputError(f"--horizon: {spec.name} has no horizon. Use --sample-time or --trials.")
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


def _held_out(definitions: Definitions, check: str | None, seeds: Sequence[int]) -> Setting:
    """Under the same conditions, and with a seed that the tuning does not use."""
    tuned = {file.name for file in definitions.files}
    file = definitions.read(
        check or next((name for name in _HELD_OUT if name not in tuned), _HELD_OUT[0]), False
    )
    if file.name in tuned:
        if not file.synthetic:
            raise InputError(f"--check: '{file.name}' is also tuned on. Name another scenario.")
        file = dataclasses.replace(file, name=f"{file.name} (held out)")
    unused = next(seed for seed in itertools.count() if seed not in seeds)
    return next(definitions.settings([unused], files=[file]))


class _Tuning:
    def __init__(
        self,
        session: Session,
        spec: ControllerSpec,
        settings: list[Setting],
        grid_s: float | None,
        numbered: bool,
    ) -> None:
        self._session, self._spec, self._settings, self._grid_s, self._numbered = (
            session,
            spec,
            settings,
            grid_s,
            numbered,
        )
        self._tried: dict[str, tuple[ControllerSpec, dict[str, Any], list[Run]]] = {}

    def evaluate(self, proposals: list[dict[str, Any]]) -> list[list[Run]]:
        tasks = []
        for values in proposals:
            variant = f"trial {len(self._tried) + 1}" if self._numbered else _label(values)
            spec = self._spec.with_values(values)
            self._tried[variant] = spec, values, []
            tasks += [RunTask(setting, spec, variant) for setting in self._settings]
        for run in self._session.run(tasks, self._grid_s):
            self._tried[run.variant or ""][2].append(run)
            self._session.study.runs.append(run)
        return [runs for _, _, runs in list(self._tried.values())[-len(proposals) :]]

    def conclude(self, request: TuningRequest, held_out: Setting) -> None:
        study = self._session.study
        self._session.score(study.runs)
        best_W = {name: self._yardstick_W(name) for name in study.settings["scenarios"]}
        candidates = [summarise(*tried, best_W) for tried in self._tried.values()]
        chosen, verdict = recommend(candidates, request.tolerance, request.step_budget_s)
        tuning = {"verdict": verdict, "recommended": chosen and chosen.variant, "candidates": candidates}
        tuning |= self._deliver(chosen, held_out) if chosen else {"controller_file": None, "check": None}
        study.extras = plain({"best": chosen and self._tried[chosen.variant][2][0], "tuning": tuning})

    def _yardstick_W(self, scenario: str) -> float:
        study = self._session.study
        bound = study.bounds.get(scenario)
        powers = (run.net_power_W or 0 for run in study.runs if run.scenario == scenario)
        return max((bound and bound.net_power_W) or max(powers), 1e-9)

    def _deliver(self, chosen: Candidate, held_out: Setting) -> dict[str, Any]:
        session, spec = self._session, self._tried[chosen.variant][0]
        [run] = session.run(
            [RunTask(held_out, spec, chosen.variant)], self._grid_s and spec.file.sample_time_s, "check-"
        )
        session.score([run])
        bound = session.study.bounds.pop(run.scenario, None)
        references = session.study.references.pop(run.scenario, [])
        if not run.feasible:
            session.note(
                f"The recommended setting is not feasible on {run.scenario}, the check. {run.message}"
            )
        check = {
            "run": run,
            "bound": bound,
            "references": references,
            "scenario": describe_scenario(held_out),
        }
        if spec.pickled is not None:
            session.note("A controller given as a Python object has no file; its tuned values are in `best`.")
            return {"controller_file": None, "check": check}
        tuned_on = ", ".join(dict.fromkeys(setting.file.name for setting in self._settings))
        table = plain(spec.file) | {
            "name": f"{spec.name}-tuned",
            "description": f"{spec.name}, tuned on {tuned_on}",
        }
        table["parameters"] = plain(spec.parameters)
        name = session.file_name("tuned", ".toml")
        write_atomically(
            session.study.folder / name, tomli_w.dumps({k: v for k, v in table.items() if v is not None})
        )
        return {"controller_file": name, "check": check}


def _label(values: dict[str, Any]) -> str:
    return ", ".join(
        f"{name.removesuffix('_s').replace('_', ' ')} {value:g} s" for name, value in values.items()
    )
