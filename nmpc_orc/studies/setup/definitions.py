"""Reading the definitions that a user has named, and making cases of them."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from nmpc_orc.controllers.nmpc.backend import Solver
from nmpc_orc.loading.controller_files import load_controller
from nmpc_orc.loading.controller_spec import ControllerSpec
from nmpc_orc.loading.plant_files import OwnPlant, is_own_plant, load_own_plant
from nmpc_orc.logs.options import LogOptions
from nmpc_orc.optimal.case import (
    Case,
)
from nmpc_orc.plant.files import DEFAULT_PLANT, load_plant
from nmpc_orc.plant.model import Model
from nmpc_orc.plant.simulators import SIMULATORS
from nmpc_orc.plant.simulators.finite_volume.simulator import FiniteVolumeSimulator
from nmpc_orc.plant.simulators.simulator import SimulatorKind
from nmpc_orc.scenarios.files import Realism, ScenarioFile, build_scenario, read_scenario_file
from nmpc_orc.scenarios.forecast import Preview
from nmpc_orc.scenarios.scenario import Scenario
from nmpc_orc.studies.setup.cases import CannotStartError as CannotStartError
from nmpc_orc.studies.setup.cases import case_on, with_note
from nmpc_orc.studies.setup.options import Name, Options, choice
from nmpc_orc.studies.setup.overrides import apply_overrides
from nmpc_orc.studies.setup.simulator_choice import case_on_suitable_simulator
from nmpc_orc.support.definitions import validate
from nmpc_orc.support.errors import InputError, whole_number
from nmpc_orc.support.terms import log_term, term


class Definitions:
    """Plants, scenarios and controllers, read and checked before anything slow starts.

    `plants` count unless the options name one. With several, every scenario is run on each; with none, on its own.
    With `chooses_simulator`, a scenario that names no simulator gets the finite-volume one if it needs it.
    """

    def __init__(
        self,
        scenarios: Sequence[str | Path],
        controllers: Sequence[Any],
        options: Options,
        plants: Sequence[Name] = (),
        chooses_simulator: bool = False,
    ) -> None:
        self.options = options
        self.chooses_simulator = chooses_simulator
        self.notes: list[str] = []
        specs = [load_controller(reference) for reference in controllers]
        specs = [
            one if one.name == name else one.with_values({"name": name}) for one, name in _distinct(specs)
        ]
        if options.solver is not None:
            specs = [self._with_solver(spec, options.choice("solver", Solver)) for spec in specs]
        self._overrides = apply_overrides(options.overrides or {}, specs)
        self.controllers = self._overrides.controllers
        self.files = [
            dataclasses.replace(file, name=name) for file, name in _distinct(list(map(self.read, scenarios)))
        ]
        self._named = [options.plant] if options.plant else list(plants)
        self._references = self._named or list(
            dict.fromkeys(file.plant or DEFAULT_PLANT for file in self.files)
        )
        loaded = [load_plant(one, self._overrides.plant) for one in self._references or [DEFAULT_PLANT]]
        self.plants = [dataclasses.replace(plant, name=name) for plant, name in _distinct(loaded)]
        if options.log_options and not any(file.log for file in self.files):
            validate(LogOptions, options.log_options, "log options")
            given = ", ".join(map(log_term, options.log_options))
            raise InputError(f"{given}: only for logs, and no scenario here reads one. Leave it out.")
        self._drives = {file.name: build_scenario(file) for file in self.files}

    @functools.cached_property
    def models(self) -> list[Model]:
        return list(map(Model.of, self.plants))

    @functools.cached_property
    def _belief(self) -> Model | None:
        return Model.of(load_plant(self.options.model)) if self.options.model else None

    def simulator(self, model: Model, default: str | None = None) -> SimulatorKind:
        if self._own_plant is None:
            return SIMULATORS[self.options.choice("simulator", SIMULATORS, default)]
        self._own_plant.connection(model)
        return self._own_plant

    @functools.cached_property
    def _own_plant(self) -> OwnPlant | None:
        named = self.options.simulator
        return load_own_plant(named) if named and is_own_plant(named) else None

    def read(self, reference: str | Path, with_overrides: bool = True) -> ScenarioFile:
        realism = self.options.choice("conditions", Realism)
        if with_overrides:
            return read_scenario_file(reference, self._overrides.scenario, self.options.log_options, realism)
        conditions = {
            key: value for key, value in self._overrides.scenario.items() if key.startswith("conditions")
        }
        return read_scenario_file(reference, conditions, None, realism)

    def _with_solver(self, spec: ControllerSpec, solver: Solver) -> ControllerSpec:
        return (
            spec.with_values({"solver": solver}, term("solver"))
            if spec.is_built_in and spec.accepts("solver")
            else spec
        )

    def case(self, seed: int) -> Case:
        """Of the first scenario."""
        return next(self.cases([seed]))

    def cases(
        self, seeds: Sequence[int], previews: Sequence[str] = (), files: Sequence[ScenarioFile] = ()
    ) -> Iterator[Case]:
        seeds = [whole_number("seed", seed, 0, 2**32 - 1) for seed in seeds]
        chosen = [self.options.preview] if self.options.preview else previews or [Preview.NONE]
        kinds = [choice("preview", preview, Preview) for preview in chosen]
        for file, model in ((one, model) for one in files or self.files for model in self._models_for(one)):
            base, known = None, None if file.synthetic or files else self._drives[file.name]
            if len(self._named) > 1:
                file = dataclasses.replace(file, name=f"{file.name} with {model.plant.name}")
            for seed in seeds:
                if file.synthetic or base is None:
                    name = f"{file.name} (seed {seed})" if file.synthetic and len(seeds) > 1 else file.name
                    scenario = dataclasses.replace(known or build_scenario(file, seed), name=name)
                    base = self._resolve(model, file, scenario)
                yield from (dataclasses.replace(base, preview=preview, seed=seed) for preview in kinds)

    def _models_for(self, file: ScenarioFile) -> list[Model]:
        """A scenario from outside the study, such as a tuning's check, runs on one of the study's plants."""
        if self._named:
            return self.models
        own = file.plant or DEFAULT_PLANT
        return [self.models[self._references.index(own) if own in self._references else 0]]

    def _resolve(self, model: Model, file: ScenarioFile, scenario: Scenario) -> Case:
        """The case on the simulator that is named, or else on the first one that can run it."""
        default = file.simulator or (FiniteVolumeSimulator.name if file.cold_start else None)
        simulator = self.simulator(model, default)
        if default or self.options.simulator or not self.chooses_simulator:
            case, warning = case_on(model, file, scenario, simulator, self._belief)
            return with_note(case, warning) if warning else case
        return case_on_suitable_simulator(model, file, scenario, self._belief, self.options.reporter())


def plant_definitions(options: Options) -> Definitions:
    for key in apply_overrides(options.overrides or {}, []).scenario:
        raise InputError(
            f"{term('overrides')}: '{key}' belongs to a scenario, and there is none here. Leave it out."
        )
    return Definitions([], [], dataclasses.replace(options, log_options=None))


def _distinct(named: Sequence[Any]) -> Iterator[tuple[Any, str]]:
    """Each with its name, which is numbered if an earlier one has it."""
    taken: list[str] = []
    for one in named:
        candidates = (one.name if number == 1 else f"{one.name} ({number})" for number in itertools.count(1))
        taken.append(next(name for name in candidates if name not in taken))
        yield one, taken[-1]
