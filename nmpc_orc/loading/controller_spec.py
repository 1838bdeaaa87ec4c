"""A controller as a recipe: named, checked, and able to travel to the process that builds it."""

import contextlib
import dataclasses
import functools
import inspect
import pickle
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Annotated, Any, Self

from annotated_types import Ge, Le

from nmpc_orc.controllers.feed_forward import feed_forward
from nmpc_orc.controllers.feedback.gains import PiParameters
from nmpc_orc.controllers.feedback.pi import PiController
from nmpc_orc.controllers.feedback.pid import PidController
from nmpc_orc.controllers.interface import Context
from nmpc_orc.controllers.nmpc.controller import Nmpc
from nmpc_orc.controllers.nmpc.horizon import MAX_INTERVALS, interval_lengths, sufficient_horizon_s
from nmpc_orc.controllers.nmpc.parameters import NmpcParameters
from nmpc_orc.controllers.nmpc.policies import Economic, FlexibleSuperheat, MinimalSuperheat
from nmpc_orc.controllers.nmpc.robust import Robust, RobustParameters
from nmpc_orc.controllers.nmpc.running import NmpcController
from nmpc_orc.controllers.nmpc.tracking import FlexibleTracking, MinimalTracking
from nmpc_orc.fmu.archive import Fmu
from nmpc_orc.fmu.variables import Variable, constant_of, parameters_of
from nmpc_orc.loading.fmu_controller import SAMPLE_TIME, FmuController
from nmpc_orc.loading.parameter_types import expected_kind, is_of_kind
from nmpc_orc.loading.user_code import (
    beside_its_neighbours,
    class_from_source,
    importing,
    installed_controllers,
)
from nmpc_orc.support.definitions import Definition, Positive, validate
from nmpc_orc.support.digests import digest
from nmpc_orc.support.errors import InputError, suggestion
from nmpc_orc.support.terms import term

BUILT_IN: dict[str, tuple[Any, type]] = {
    "msh": (MinimalSuperheat, NmpcParameters),
    "fsh": (FlexibleSuperheat, NmpcParameters),
    "economic": (Economic, NmpcParameters),
    "msh-tracking": (MinimalTracking, NmpcParameters),
    "fsh-tracking": (FlexibleTracking, NmpcParameters),
    "robust": (Robust, RobustParameters),
    "pi": (PiController, PiParameters),
    "pid": (PidController, PiParameters),
}
SHORTEST_SAMPLE_S, LONGEST_SAMPLE_S = 0.05, 60


class EstimatorKind(StrEnum):
    EKF = "ekf"
    MHE = "mhe"


@dataclass(frozen=True)
class ControllerFile(Definition):
    name: str
    type: str
    """A built-in policy, `file.py:Class`, an FMU, or the name of an installed entry point."""
    description: str = ""
    sample_time_s: Annotated[float, Ge(SHORTEST_SAMPLE_S), Le(LONGEST_SAMPLE_S)] = 2.0
    estimator: EstimatorKind = EstimatorKind.EKF
    timeout_s: Positive | None = None
    """How long one step may take before the run counts as hung."""
    parameters: dict[str, Any] = field(default_factory=dict)
    search: dict[str, tuple[float, float]] = field(default_factory=dict)
    """The range of each parameter that `tune --trials` varies."""
    variables: dict[str, Variable] | None = None
    step_s: Positive | None = None
    """An FMU's names and units, and its own step if it states none."""


_OWN_KEYS = ("name", "description", "sample_time_s", "estimator", "timeout_s")


@dataclass(frozen=True)
class ControllerSpec:
    file: ControllerFile
    source: str | None = None
    """The text of a user's file."""
    pickled: str | None = None
    """A user's class or object, in hexadecimal."""
    code_digest: str | None = None
    """Of either, or of the FMU."""
    fmu: Fmu | None = None

    @property
    def key(self) -> str:
        return digest(repr(self.file), self.code_digest)

    @property
    def name(self) -> str:
        return self.file.name

    @property
    def is_built_in(self) -> bool:
        return self.file.type in BUILT_IN and self.pickled is None

    @functools.cached_property
    def parameters(self) -> dict[str, Any]:
        """Every parameter that the controller takes and that has a value, defaults included."""
        if self.is_built_in:
            return dataclasses.asdict(self._typed_parameters(self.name))
        return {
            name: value for name, value in self._defaults.items() if _is_plain(value)
        } | self.file.parameters

    def accepts(self, key: str) -> bool:
        return key in _OWN_KEYS or key in self.parameters or (not self.is_built_in and key in self._defaults)

    def with_values(self, values: Mapping[str, Any], source: str = "") -> Self:
        """With other parameters, or another name, sample time, estimator or time-out."""
        table = dataclasses.asdict(self.file) | {
            key: value for key, value in values.items() if key in _OWN_KEYS
        }
        table["parameters"] |= {key: value for key, value in values.items() if key not in _OWN_KEYS}
        source = f"{self.name} with {source or term('overrides')}"
        return dataclasses.replace(self, file=validate(ControllerFile, table, source)).checked(source)

    def suited_to(self, context: Context) -> Self:
        """With a longer horizon, if it is an NMPC that states none and the plant needs more than the default."""
        if not self.is_built_in or "horizon_s" not in self.parameters.keys() - self.file.parameters.keys():
            return self
        needed_s = sufficient_horizon_s(
            feed_forward(context.model).response.inverse_time_s, context.sample_time_s
        )
        return self.with_values({"horizon_s": needed_s}) if needed_s > self.parameters["horizon_s"] else self

    def checked(self, source: object) -> Self:
        if self.is_built_in:
            parameters = self._typed_parameters(source)
            if isinstance(parameters, NmpcParameters):
                _check_horizon(parameters, self.file.sample_time_s, source)
        elif self.fmu:
            self._fmu_controller(source)
            if (own_s := constant_of(self.fmu, SAMPLE_TIME)) not in (None, self.file.sample_time_s):
                raise InputError(
                    f"{source}: the FMU was made for a sample_time_s of {own_s:g}. Export it for another."
                )
        else:
            self._check_user_class(source)
        for name, (low, high) in self.file.search.items():
            if name not in self.parameters:
                raise InputError(
                    f"{source}: unknown key 'search.{name}'. {suggestion(name, self.parameters)}"
                )
            if type(value := self.parameters[name]) not in (int, float) and not isinstance(value, float):
                raise InputError(
                    f"{source}: search.{name} is a range, but {name} is '{value}', no number. Remove it."
                )
            if low >= high:
                raise InputError(f"{source}: search.{name} should be [low, high], not [{low:g}, {high:g}].")
        return self

    def build(self) -> Any:
        if self.is_built_in:
            kind, parameters = BUILT_IN[self.file.type][0], self._typed_parameters(self.name)
            return NmpcController(kind, parameters) if issubclass(kind, Nmpc) else kind(parameters)
        if self.fmu:
            return self._fmu_controller(self.name)
        target = self._target()
        if isinstance(target, type):
            return target(**self.file.parameters)
        vars(target).update(self.file.parameters)
        return target

    def _fmu_controller(self, source: object) -> FmuController:
        assert self.fmu
        return FmuController(
            self.fmu, self.file.variables or {}, self.file.parameters, self.file.step_s, source
        )

    def _typed_parameters(self, source: object) -> Any:
        if "_typed" not in vars(self):  # kept, so that a worker need not load the validator
            vars(self)["_typed"] = validate(BUILT_IN[self.file.type][1], self.file.parameters, source)
        return vars(self)["_typed"]

    def _target(self) -> Any:
        """The user's class, or a fresh copy of their object."""
        if self.pickled is not None:
            return pickle.loads(bytes.fromhex(self.pickled))
        if self.source is not None:
            return class_from_source(self.source, *self.file.type.rsplit(":", 1))
        with importing(f"The installed controller '{self.file.type}'"):
            return installed_controllers()[self.file.type].load()

    def imports(self) -> contextlib.AbstractContextManager[None]:
        """Within this, its code can be loaded and run."""
        return (
            beside_its_neighbours(self.file.type.rsplit(":", 1)[0])
            if self.source
            else contextlib.nullcontext()
        )

    @property
    def _defaults(self) -> dict[str, Any]:
        if self.fmu:
            return {name: value for name, value in parameters_of(self.fmu).items() if name not in _OWN_KEYS}
        with self.imports():
            target = self._target()
        if not callable(getattr(target, "step", None)):
            raise InputError(f"{self.name} needs a method step(self, observation).")
        if not isinstance(target, type):
            return {name: value for name, value in getattr(target, "__dict__", {}).items() if name[0] != "_"}
        arguments = inspect.signature(target).parameters.values()
        named = [one for one in arguments if one.kind not in (one.VAR_KEYWORD, one.VAR_POSITIONAL)]
        # `gain: float = 1` is no whole number.
        is_real = {
            one.name for one in named if one.annotation in (float, "float") and type(one.default) is int
        }
        return {one.name: float(one.default) if one.name in is_real else one.default for one in named}

    def _check_user_class(self, source: object) -> None:
        defaults = self._defaults
        for name in self.file.parameters.keys() - defaults.keys():
            hint = suggestion(name, defaults) if defaults else f"{self.name} takes no parameters."
            raise InputError(f"{source}: unknown key '{name}'. {hint}")
        for name in defaults.keys() - self.file.parameters.keys():
            if defaults[name] is inspect.Parameter.empty:
                raise InputError(
                    f"{source}: {self.name} needs '{name}'. Give it a default, or a controller file."
                )
        self._check_types(defaults, source)

    def _check_types(self, defaults: Mapping[str, Any], source: object) -> None:
        """Refuse a value of another kind than the parameter's default or annotation."""
        if not self.file.parameters:
            return
        with self.imports():
            target = self._target()
        arguments = inspect.signature(target).parameters if isinstance(target, type) else {}
        for name, value in self.file.parameters.items():
            default = defaults[name]
            kind = expected_kind(default, getattr(arguments.get(name), "annotation", None))
            if kind and not is_of_kind(value, kind):
                example = "" if default is inspect.Parameter.empty else f" Its default is {default!r}."
                advice = " Put the value in quotes." if kind == "text" else ""
                raise InputError(f"{source}: {name} should be {kind}, not {value!r}.{example}{advice}")


def check_sample_time(seconds: float) -> None:
    if not SHORTEST_SAMPLE_S <= seconds <= LONGEST_SAMPLE_S:
        allowed = f"from {SHORTEST_SAMPLE_S} to {LONGEST_SAMPLE_S} s"
        raise InputError(f"{term('sample_time_s')} should be {allowed}, not {seconds:g}.")


def _is_plain(value: Any) -> bool:
    return isinstance(value, bool | int | float | str)


def _check_horizon(parameters: NmpcParameters, sample_time_s: float, source: object) -> None:
    if parameters.horizon_s < sample_time_s:
        raise InputError(
            f"{source}: horizon_s ({parameters.horizon_s:g}) is shorter than sample_time_s ({sample_time_s:g}). "
            "Lengthen the horizon."
        )
    if len(interval_lengths(parameters.horizon_s, sample_time_s, parameters.grid_growth)) > MAX_INTERVALS:
        raise InputError(
            f"{source}: horizon_s ({parameters.horizon_s:g}) needs over {MAX_INTERVALS} intervals. "
            "Shorten it, or set grid_growth above 1."
        )
