"""Turning an FMU, `file.py:Class`, a class, or a TOML file that names one, into an `OwnPlant`."""

import dataclasses
import inspect
import pickle
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from nmpc_orc.fmu.archive import Fmu, is_fmu
from nmpc_orc.fmu.variables import Variable, with_full_variables
from nmpc_orc.loading.controller_files import anchored, is_class_reference, read_python, with_type_beside
from nmpc_orc.loading.identity import object_digest
from nmpc_orc.loading.plant_connections import ClassConnection, Connection, FmuConnection
from nmpc_orc.loading.plant_simulator import OwnSimulator
from nmpc_orc.loading.user_code import beside_its_neighbours, class_from_source
from nmpc_orc.plant.model import Model
from nmpc_orc.support.definitions import Definition, Positive, read_toml, validate
from nmpc_orc.support.digests import digest
from nmpc_orc.support.errors import InputError


@dataclass(frozen=True)
class SimulatorFile(Definition):
    type: str
    """An FMU, or `file.py:Class`."""
    name: str = ""
    timeout_s: Positive = 20.0
    parameters: dict[str, Any] = field(default_factory=dict)
    variables: dict[str, Variable] = field(default_factory=dict)
    step_s: Positive | None = None


@dataclass(frozen=True)
class OwnPlant:
    """It travels whole to the process that runs it."""

    file: SimulatorFile
    code_digest: str
    fmu: Fmu | None = None
    source: str | None = None
    pickled: bytes | None = None

    has_exact_state = has_bound = can_stand_by = False

    @property
    def key(self) -> str:
        return digest(repr(self.file), self.code_digest)

    @property
    def name(self) -> str:
        return self.file.name

    @property
    def timeout_s(self) -> float:
        return self.file.timeout_s

    def __call__(self, model: Model) -> OwnSimulator:
        return OwnSimulator(model, self.connection(model), self.name)

    def connection(self, model: Model) -> Connection:
        """Making one checks all that can be checked without starting the plant."""
        file = self.file
        if self.fmu:
            return FmuConnection(self.fmu, model, file.variables, file.parameters, file.step_s)
        if self.source is None:
            kind = pickle.loads(self.pickled or b"")
        else:
            path, class_name = file.type.rsplit(":", 1)
            with beside_its_neighbours(path):
                kind = class_from_source(self.source, path, class_name)
        if not all(callable(getattr(kind, name, None)) for name in ("start", "step")):
            raise InputError(
                f"{self.name} needs the methods start(self, given) and step(self, given, step_s)."
            )
        try:
            inspect.signature(kind).bind(**file.parameters)
        except TypeError as error:
            raise InputError(f"{self.name} does not take these parameters: {error}.") from None
        return ClassConnection(kind, file.parameters)


def is_own_plant(reference: object) -> bool:
    text = str(reference)
    return (
        not isinstance(reference, str)
        or text.lower().endswith((".fmu", ".toml", ".py"))
        or is_class_reference(text)
    )


def load_own_plant(reference: Any) -> OwnPlant:
    if not isinstance(reference, str | Path):
        return _from_class(reference)
    text = str(reference)
    if is_fmu(text) or is_class_reference(text):
        file = SimulatorFile(anchored(text, Path()))
    elif text.endswith(".py"):
        raise InputError(f"{text}: name the class too, as in {text}:MyPlant.")
    else:
        path = Path(text).expanduser()
        file = validate(SimulatorFile, with_full_variables(with_type_beside(read_toml(path), path)), path)
    file = dataclasses.replace(file, name=file.name or Path(file.type).name)
    if is_fmu(file.type):
        fmu = Fmu.read(Path(file.type))
        return OwnPlant(file, fmu.key, fmu)
    if not is_class_reference(file.type):
        raise InputError(f"{text}: type should be an FMU or file.py:Class, not '{file.type}'.")
    if file.variables or file.step_s:
        raise InputError(f"{text}: variables and step_s are for an FMU, and the type is none. Remove them.")
    source = read_python(file.type.rsplit(":", 1)[0])
    return OwnPlant(file, digest(source), source=source)


def _from_class(kind: Any) -> OwnPlant:
    import cloudpickle

    if not isinstance(kind, type):
        raise InputError(f"simulator should be a name, a file or a class, not a {type(kind).__name__}.")
    try:
        return OwnPlant(
            SimulatorFile(kind.__qualname__, kind.__name__),
            object_digest(kind),
            pickled=cloudpickle.dumps(kind),
        )
    except Exception as error:
        raise InputError(f"{kind.__name__} cannot be copied to a worker process ({error}).") from None
