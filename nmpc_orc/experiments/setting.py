"""Everything about a run except its controller, resolved from the user's options."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path
from typing import Any, TypeVar

from nmpc_orc.controllers.backend import Solver
from nmpc_orc.controllers.files import load_controller
from nmpc_orc.controllers.spec import ControllerSpec
from nmpc_orc.experiments.overrides import apply_overrides
from nmpc_orc.experiments.windows import Window, heat_windows, window_advice
from nmpc_orc.optimal.case import Case, TooColdError, make_case, with_limits_in_watts
from nmpc_orc.optimal.steady import optimal_steady_state
from nmpc_orc.plant.files import DEFAULT_PLANT, load_plant
from nmpc_orc.plant.model import Model
from nmpc_orc.scenarios.files import Realism, ScenarioFile, SimulatorKind, build_scenario, read_scenario_file
from nmpc_orc.scenarios.forecast import Preview
from nmpc_orc.scenarios.log_options import LogOptions, flag
from nmpc_orc.scenarios.scenario import Scenario
from nmpc_orc.support.definitions import validate
from nmpc_orc.support.errors import InputError, suggestion

E = TypeVar("E", bound=StrEnum)


@dataclass(frozen=True)
class Options:
    """What the commands share. None leaves a choice to the definition files."""

    plant: str | Path | None = None
    overrides: Mapping[str, Any] | None = None
    preview: str | None = None
    solver: str | None = None
    conditions: str | None = None
    simulator: str | None = None
    log_options: Mapping[str, Any] | None = None


@dataclass(frozen=True)
class Setting:
    model: Model
    """The true plant."""
    file: ScenarioFile
    scenario: Scenario
    """With its limits in watts."""
    case: Case | None
    """None for a cold start."""
    simulator: SimulatorKind
    preview: Preview
    seed: int
    windows: tuple[Window, ...] = ()
    """Where the finite-volume simulator has a reference."""
    notes: tuple[str, ...] = ()


class CannotStartError(InputError):
    def __init__(self, message: str, setting: Setting) -> None:
        super().__init__(message)
        self.setting = setting


def choice(kind: type[E], value: str, option: str) -> E:
    try:
        return kind(value)
    except ValueError:
        raise InputError(
            f"{option}: unknown value '{value}'. {suggestion(str(value), map(str, kind))}"
        ) from None


class Definitions:
    """Plant, scenarios and controllers, read and checked before anything slow starts."""

    def __init__(self, scenarios: Sequence[str | Path], controllers: Sequence[Any], options: Options) -> None:
        self.options = options
        self.notes: list[str] = []
        specs = _uniquely_named([load_controller(reference) for reference in controllers])
        if options.solver is not None:
            specs = [self._with_solver(spec, choice(Solver, options.solver, "--solver")) for spec in specs]
        self._overrides = apply_overrides(options.overrides or {}, specs)
        self.controllers = self._overrides.controllers
        self.plant = load_plant(options.plant or DEFAULT_PLANT, self._overrides.plant)
        self.files = _uniquely_named_files([self.read(reference) for reference in scenarios])
        if options.log_options and not any(file.log for file in self.files):
            validate(LogOptions, options.log_options, "log options")
            given = ", ".join(map(flag, options.log_options))
            raise InputError(f"{given}: only for logs, and no scenario here reads one. Leave it out.")
        self._drives = {file.name: build_scenario(file) for file in self.files}

    def read(self, reference: str | Path, with_overrides: bool = True) -> ScenarioFile:
        realism = choice(Realism, self.options.conditions or Realism.IDEAL, "--conditions")
        if with_overrides:
            return read_scenario_file(reference, self._overrides.scenario, self.options.log_options, realism)
        conditions = {
            key: value for key, value in self._overrides.scenario.items() if key.startswith("conditions")
        }
        return read_scenario_file(reference, conditions, None, realism)

    def _with_solver(self, spec: ControllerSpec, solver: Solver) -> ControllerSpec:
        if spec.is_built_in and spec.file.type == "robust" and solver is Solver.RTI:
            self.notes.append(
                f"{spec.name} is multi-stage, which only do-mpc solves; --solver rti leaves it as it is."
            )
            return spec
        return (
            spec.with_values({"solver": solver}, "--solver")
            if spec.is_built_in and spec.accepts("solver")
            else spec
        )

    def settings(
        self, seeds: Sequence[int], previews: Sequence[str] = (), files: Sequence[ScenarioFile] = ()
    ) -> Iterator[Setting]:
        for seed in seeds:
            if not (isinstance(seed, int) and 0 <= seed < 2**32):
                raise InputError(f"--seed should be a whole number from 0 to {2**32 - 1}, not {seed!r}.")
        chosen = [self.options.preview] if self.options.preview else previews or [Preview.NONE]
        kinds = [choice(Preview, preview, "--preview") for preview in chosen]
        model = Model.of(self.plant)
        for file in files or self.files:
            base = None
            for seed in seeds:
                if file.synthetic or base is None:
                    known = None if file.synthetic or files else self._drives[file.name]
                    scenario = known or build_scenario(file, seed)
                    if file.synthetic and len(seeds) > 1:
                        scenario = dataclasses.replace(scenario, name=f"{file.name} (seed {seed})")
                    base = self._resolve(model, file, scenario)
                yield from (dataclasses.replace(base, preview=preview, seed=seed) for preview in kinds)

    def _resolve(self, model: Model, file: ScenarioFile, scenario: Scenario) -> Setting:
        asked = self.options.simulator or file.simulator
        default = SimulatorKind.FINITE_VOLUME if file.cold_start else SimulatorKind.MOVING_BOUNDARY
        simulator = choice(SimulatorKind, asked or default, "--simulator")
        whole, notes = simulator is SimulatorKind.FINITE_VOLUME, list(scenario.notes)
        if file.cold_start and not whole:
            raise InputError(
                f"'{file.name}' starts cold, which only --simulator finite-volume can. Use that."
            )
        windows = heat_windows(model, scenario)
        advice = window_advice(windows, (file.log.start_s or 0.0) if file.log else None)
        case = None
        try:
            if not file.cold_start:
                case = make_case(model, scenario, file.conditions.actuators, file.conditions.start_margin_K)
        except TooColdError as error:
            if not whole:
                unstarted = Setting(model, file, scenario, None, simulator, Preview.NONE, 0)
                raise CannotStartError(f"{error} {advice}", unstarted) from None
            notes.append(
                f"'{scenario.name}' has too little heat for a steady state at 0 s, so it starts cold."
            )
        if not whole and windows != [Window(0.0, scenario.duration_s)]:
            cold_s = windows[0].end_s if windows and windows[0].start_s == 0 else 0.0
            notes.append(
                f"'{scenario.name}' seems to have too little heat for the nominal mode from about {cold_s:g} s, "
                f"where runs on the moving-boundary simulator will trip or violate limits. {advice}"
            )
        scenario = case.scenario if case else with_limits_in_watts(model, scenario)
        margin_K = file.conditions.start_margin_K
        references = [
            w for w in windows if whole and optimal_steady_state(model, scenario.exhaust_at(w[0]), margin_K)
        ]
        return Setting(
            model, file, scenario, case, simulator, Preview.NONE, 0, tuple(references), tuple(notes)
        )


def _distinct(names: Sequence[str]) -> list[str]:
    result: list[str] = []
    for name in names:
        candidates = (name if number == 1 else f"{name} ({number})" for number in range(1, len(names) + 1))
        result.append(next(candidate for candidate in candidates if candidate not in result))
    return result


def _uniquely_named(specs: list[ControllerSpec]) -> list[ControllerSpec]:
    names = _distinct([spec.name for spec in specs])
    return [
        spec if spec.name == name else spec.with_values({"name": name})
        for spec, name in zip(specs, names, strict=True)
    ]


def _uniquely_named_files(files: list[ScenarioFile]) -> list[ScenarioFile]:
    names = _distinct([file.name for file in files])
    return [dataclasses.replace(file, name=name) for file, name in zip(files, names, strict=True)]
