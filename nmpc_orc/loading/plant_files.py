"""Turning an FMU, `file.py:Class`, a class, or a TOML file that names one, into an `OwnPlant`."""

import dataclasses
import functools
import inspect
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from nmpc_orc.controllers.ports import ENGAGE_TURBINE
from nmpc_orc.fmu.archive import Fmu
from nmpc_orc.fmu.stepping import FmuKind, stepping_of
from nmpc_orc.fmu.variables import Variable, has_variable
from nmpc_orc.loading.parameter_types import check_parameter_types
from nmpc_orc.loading.plant_connections import ClassConnection, Connection, FmuConnection
from nmpc_orc.loading.plant_simulator import OwnSimulator
from nmpc_orc.loading.references import direct_reference, is_code_reference, referenced_code, resolved_table
from nmpc_orc.loading.user_code import PLANT_CONTRACT, UserCode
from nmpc_orc.plant.model import Model
from nmpc_orc.support.definitions import Definition, Positive, read_toml, validate
from nmpc_orc.support.digests import digest
from nmpc_orc.support.errors import InputError


@dataclass(frozen=True)
class SimulatorFile(Definition):
    """The keys of a TOML file that describes a user's plant."""

    type: str
    """An FMU, or `file.py:Class`."""
    name: str = ""
    timeout_s: Positive = 20.0
    """How long the plant may take over one sample before the run counts as hung."""
    parameters: dict[str, Any] = field(default_factory=dict)
    variables: dict[str, Variable] = field(default_factory=dict)
    """An FMU's own name and unit for each signal where they differ from ours."""
    step_s: Positive | None = None
    """An FMU's communication step."""
    kind: FmuKind | None = None
    """The interface through which an FMU that offers both is run."""


@dataclass(frozen=True)
class OwnPlant:
    """A user's plant, with all that a worker process needs to run it.

    It takes the place of a built-in simulator's class: calling it with a model returns a simulator.
    """

    file: SimulatorFile
    code: UserCode

    has_exact_state = has_bound = has_plan = False

    @functools.cached_property
    def can_stand_by(self) -> bool:
        """Whether it takes the input `engage_turbine`. A class says so with the attribute `can_stand_by`."""
        if self.fmu:
            is_held = ENGAGE_TURBINE.name in self.file.parameters
            return not is_held and has_variable(self.fmu, ENGAGE_TURBINE, "input", self.file.variables)
        return bool(getattr(self._plant_class(), "can_stand_by", False))

    @property
    def key(self) -> str:
        return digest(repr(self.file), self.code_digest)

    @property
    def name(self) -> str:
        return self.file.name

    @property
    def timeout_s(self) -> float:
        return self.file.timeout_s

    @property
    def code_digest(self) -> str | None:
        return self.code.digest

    @property
    def fmu(self) -> Fmu | None:
        return self.code.fmu

    def __call__(self, model: Model) -> OwnSimulator:
        return OwnSimulator(model, self.connection(model), self.name, self.can_stand_by)

    def connection(self, model: Model) -> Connection:
        """Connect to the plant, and check all that can be checked without starting it."""
        file = self.file
        if self.fmu:
            stepping = stepping_of(self.fmu, file.kind, file.step_s)
            return FmuConnection(
                self.fmu, model, file.variables, file.parameters, stepping, self.can_stand_by
            )
        plant_class = self._plant_class()
        try:
            inspect.signature(plant_class).bind(**file.parameters)
        except TypeError as error:
            raise InputError(f"{self.name} does not take these parameters: {error}.") from None
        check_parameter_types(plant_class, file.parameters, self.name)
        return ClassConnection(plant_class, file.parameters)

    def _plant_class(self) -> Any:
        with self.code.imports():
            return self.code.load(self.name)


def is_own_plant(reference: object) -> bool:
    """Whether this is meant as a user's plant, and not as the name of a built-in simulator."""
    if not isinstance(reference, str):
        return True
    return reference.lower().endswith((".toml", ".py")) or is_code_reference(reference)


def load_own_plant(reference: Any) -> OwnPlant:
    """Read a user's plant. Its code is not run until `OwnPlant.connection` is called."""
    if not isinstance(reference, str | Path):
        return _from_class(reference)
    text = str(reference)
    if code_reference := direct_reference(text, Path(), PLANT_CONTRACT):
        file = SimulatorFile(code_reference)
    else:
        path = Path(text).expanduser()
        file = validate(SimulatorFile, resolved_table(read_toml(path), path), path)
    code = referenced_code(file, PLANT_CONTRACT, text) if is_code_reference(file.type) else None
    if code is None:
        raise InputError(f"{text}: type should be an FMU or file.py:Class, not '{file.type}'.")
    return OwnPlant(dataclasses.replace(file, name=file.name or Path(file.type).name), code)


def _from_class(plant_class: Any) -> OwnPlant:
    if not isinstance(plant_class, type):
        raise InputError(
            f"simulator should be a name, a file or a class, not a {type(plant_class).__name__}."
        )
    code = UserCode.from_object(plant_class, PLANT_CONTRACT, plant_class.__name__)
    return OwnPlant(SimulatorFile(code.reference, plant_class.__name__), code)
