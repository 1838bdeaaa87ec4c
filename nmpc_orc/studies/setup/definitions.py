"""Reading and checking the plants, scenarios and controllers that a user has named."""

import dataclasses
import functools
import itertools
from collections.abc import Container, Iterator, Sequence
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
from nmpc_orc.studies.setup.cases import case_on, with_fault_notes, with_note
from nmpc_orc.studies.setup.options import Name, Options, choice
from nmpc_orc.studies.setup.overrides import apply_overrides
from nmpc_orc.studies.setup.simulator_choice import case_on_suitable_simulator
from nmpc_orc.support.definitions import validate
from nmpc_orc.support.errors import InputError, whole_number
from nmpc_orc.support.terms import log_term, term

MAX_SEED = 2**32 - 1
"""The largest seed that a user may give."""


class Definitions:
    """The plants, scenarios and controllers of a study, read and checked before anything slow starts."""

    def __init__(
        self,
        scenarios: Sequence[str | Path],
        controllers: Sequence[Any],
        options: Options,
        plants: Sequence[Name] = (),
        chooses_simulator: bool = False,
    ) -> None:
        """Read the files, and apply the overrides in `options`.

        Every scenario is run on each of `plants`, unless the options name a plant. If neither names any, each
        scenario is run on its own plant. With `chooses_simulator`, a scenario that names no simulator gets the
        finite-volume one if it needs it.
        """
        self.options = options
        self.chooses_simulator = chooses_simulator
        self.notes: list[str] = []

        specs = [
            spec if spec.name == name else spec.with_values({"name": name})
            for spec, name in _with_distinct_names([load_controller(reference) for reference in controllers])
        ]
        if options.solver is not None:
            specs = [_with_solver(spec, options.choice("solver", Solver)) for spec in specs]
        self._overrides = apply_overrides(options.overrides or {}, specs)
        self.controllers = self._overrides.controllers

        files = [self.read(reference) for reference in scenarios]
        self.files = [dataclasses.replace(file, name=name) for file, name in _with_distinct_names(files)]

        self._named_plants = [options.plant] if options.plant else list(plants)
        self._plant_references = self._named_plants or list(
            dict.fromkeys(file.plant or DEFAULT_PLANT for file in self.files)
        )
        loaded = [
            load_plant(reference, self._overrides.plant)
            for reference in self._plant_references or [DEFAULT_PLANT]
        ]
        self.plants = [dataclasses.replace(plant, name=name) for plant, name in _with_distinct_names(loaded)]

        if options.log_options and not any(file.log for file in self.files):
            validate(LogOptions, options.log_options, "log options")
            given = ", ".join(map(log_term, options.log_options))
            raise InputError(f"{given}: only for logs, and no scenario here reads one. Leave it out.")
        self._scenarios = {file.name: build_scenario(file) for file in self.files}

    @functools.cached_property
    def models(self) -> list[Model]:
        return list(map(Model.of, self.plants))

    @functools.cached_property
    def _belief(self) -> Model | None:
        """The model that the controllers are given, if the options name another than the plant's."""
        return Model.of(load_plant(self.options.model)) if self.options.model else None

    def simulator(self, model: Model, default: str | None = None) -> SimulatorKind:
        """The simulator that the options name, or else `default`, or else the moving-boundary one."""
        if self._own_plant is None:
            return SIMULATORS[self.options.choice("simulator", SIMULATORS, default)]
        self._own_plant.connection(model)  # This raises if the user's plant does not fit the model's signals.
        return self._own_plant

    @functools.cached_property
    def _own_plant(self) -> OwnPlant | None:
        named = self.options.simulator
        return load_own_plant(named) if named and is_own_plant(named) else None

    def read(self, reference: str | Path, with_overrides: bool = True) -> ScenarioFile:
        """Read a scenario. Without `with_overrides`, only the overrides of its conditions are applied."""
        realism = self.options.choice("conditions", Realism)
        if with_overrides:
            return read_scenario_file(reference, self._overrides.scenario, self.options.log_options, realism)
        conditions = {
            key: value for key, value in self._overrides.scenario.items() if key.startswith("conditions")
        }
        return read_scenario_file(reference, conditions, None, realism)

    def case(self, seed: int) -> Case:
        """The case of the first scenario, on its first plant."""
        return next(self.cases([seed]))

    def cases(
        self, seeds: Sequence[int], previews: Sequence[str] = (), files: Sequence[ScenarioFile] = ()
    ) -> Iterator[Case]:
        """Yield a case for each combination of scenario, plant, seed and preview.

        A preview in the options replaces `previews`. Any `files` replace the study's own scenarios.
        """
        seeds = [whole_number("seed", seed, 0, MAX_SEED) for seed in seeds]
        chosen = [self.options.preview] if self.options.preview else previews or [Preview.NONE]
        kinds = [choice("preview", preview, Preview) for preview in chosen]
        for file in files or self.files:
            built = None if file.synthetic or files else self._scenarios[file.name]
            for model in self._models_for(file):
                for case in self._case_of_each_seed(model, file, built, seeds):
                    yield from (dataclasses.replace(case, preview=preview) for preview in kinds)

    def _case_of_each_seed(
        self, model: Model, file: ScenarioFile, built: Scenario | None, seeds: Sequence[int]
    ) -> Iterator[Case]:
        """A synthetic drive is generated for each seed. Any other is built once, unless it is `built` already."""
        if len(self._named_plants) > 1:
            file = dataclasses.replace(file, name=f"{file.name} with {model.plant.name}")
        sample_times_s = sorted({spec.file.sample_time_s for spec in self.controllers})
        case = None
        for seed in seeds:
            if file.synthetic or case is None:
                name = f"{file.name} (seed {seed})" if file.synthetic and len(seeds) > 1 else file.name
                scenario = dataclasses.replace(built or build_scenario(file, seed), name=name)
                case = with_fault_notes(self._build_case(model, file, scenario), sample_times_s)
            yield dataclasses.replace(case, seed=seed)

    def _models_for(self, file: ScenarioFile) -> list[Model]:
        """The models to run a scenario on. One from outside the study, such as `tune`'s check, gets the study's."""
        if self._named_plants:
            return self.models
        reference = file.plant or DEFAULT_PLANT
        index = self._plant_references.index(reference) if reference in self._plant_references else 0
        return [self.models[index]]

    def _build_case(self, model: Model, file: ScenarioFile, scenario: Scenario) -> Case:
        """Build the case on the simulator that is named, or else on the first one that can run it."""
        default = file.simulator or (FiniteVolumeSimulator.name if file.cold_start else None)
        if self.chooses_simulator and not (default or self.options.simulator):
            return case_on_suitable_simulator(model, file, scenario, self._belief, self.options.reporter())
        case, warning = case_on(model, file, scenario, self.simulator(model, default), self._belief)
        return with_note(case, warning) if warning else case


def plant_definitions(options: Options) -> Definitions:
    """The definitions of a command that has a plant, but no scenario and no controller."""
    for key in apply_overrides(options.overrides or {}, []).scenario:
        raise InputError(
            f"{term('overrides')}: '{key}' belongs to a scenario, and there is none here. Leave it out."
        )
    return Definitions([], [], dataclasses.replace(options, log_options=None))


def _with_solver(spec: ControllerSpec, solver: Solver) -> ControllerSpec:
    if spec.is_built_in and spec.accepts("solver"):
        return spec.with_values({"solver": solver}, term("solver"))
    return spec


def _with_distinct_names(definitions: Sequence[Any]) -> Iterator[tuple[Any, str]]:
    """Pair each definition with its name, which is numbered if an earlier definition has it too."""
    taken: list[str] = []
    for definition in definitions:
        taken.append(unused_name(definition.name, taken))
        yield definition, taken[-1]


def unused_name(name: str, taken: Container[str]) -> str:
    """The first of "name", "name (2)", "name (3)" and so on that is not taken."""
    names = (name if number == 1 else f"{name} ({number})" for number in itertools.count(1))
    return next(numbered for numbered in names if numbered not in taken)
