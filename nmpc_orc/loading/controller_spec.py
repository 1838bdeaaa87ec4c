"""The checked description of a controller, from which a worker process builds the controller itself."""

import contextlib
import dataclasses
import functools
import inspect
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Annotated, Any, Self

from annotated_types import Ge, Le

from nmpc_orc.controllers.feed_forward import feed_forward
from nmpc_orc.controllers.feedback.gains import PiParameters
from nmpc_orc.controllers.feedback.pi import Pi
from nmpc_orc.controllers.feedback.pid import Pid
from nmpc_orc.controllers.feedback.running import FeedbackController
from nmpc_orc.controllers.interface import Context
from nmpc_orc.controllers.nmpc.controller import Nmpc
from nmpc_orc.controllers.nmpc.horizon import MAX_INTERVALS, interval_lengths, sufficient_grid
from nmpc_orc.controllers.nmpc.parameters import NmpcParameters
from nmpc_orc.controllers.nmpc.policies import Economic, FlexibleSuperheat, MinimalSuperheat
from nmpc_orc.controllers.nmpc.robust import Robust, RobustParameters
from nmpc_orc.controllers.nmpc.running import NmpcController
from nmpc_orc.controllers.nmpc.tracking import FlexibleTracking, MinimalTracking
from nmpc_orc.fmu.archive import Fmu
from nmpc_orc.fmu.scalars import by_element, constant_of, parameters_of
from nmpc_orc.fmu.stepping import FmuKind, stepping_of
from nmpc_orc.fmu.variables import Variable
from nmpc_orc.loading.fmu_controller import SAMPLE_TIME, FmuController, has_own_supervisor
from nmpc_orc.loading.parameter_types import check_parameter_types, parameter_defaults
from nmpc_orc.loading.user_code import UserCode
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
    "pi": (Pi, PiParameters),
    "pid": (Pid, PiParameters),
}
"""The class of each built-in type of controller, and the dataclass of its parameters."""
SHORTEST_SAMPLE_S, LONGEST_SAMPLE_S = 0.05, 60
"""The range of sample times that a user may set."""


class EstimatorKind(StrEnum):
    """The state estimator: an extended Kalman filter, or a moving-horizon estimator."""

    EKF = "ekf"
    MHE = "mhe"


@dataclass(frozen=True)
class ControllerFile(Definition):
    """The keys of a controller file."""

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
    """An FMU's own name and unit for each signal where they differ from ours."""
    step_s: Positive | None = None
    """An FMU's communication step."""
    kind: FmuKind | None = None
    """The interface through which an FMU that offers both is run."""


_GENERAL_KEYS = ("name", "description", "sample_time_s", "estimator", "timeout_s")
"""The keys of a controller file, beside its parameters, that an override can change."""


@dataclass(frozen=True)
class ControllerSpec:
    """A controller's definition and any code of the user's. It can be pickled, and `build` makes the controller."""

    file: ControllerFile
    code: UserCode | None = None
    """It is None for a built-in controller."""

    @property
    def key(self) -> str:
        return digest(repr(self.file), self.code_digest)

    @property
    def name(self) -> str:
        return self.file.name

    @property
    def is_built_in(self) -> bool:
        return self.code is None

    @property
    def code_digest(self) -> str | None:
        return self.code.digest if self.code else None

    @property
    def fmu(self) -> Fmu | None:
        return self.code.fmu if self.code else None

    @property
    def has_own_supervisor(self) -> bool:
        return self.fmu is not None and has_own_supervisor(self.fmu, self.file.variables or {})

    @property
    def pickled(self) -> bytes | None:
        """The pickle of a controller that was given as a Python class or object, and so has no file."""
        return self.code.pickled if self.code else None

    @functools.cached_property
    def parameters(self) -> dict[str, Any]:
        """Every parameter that the controller takes and that has a value, defaults included."""
        if self.is_built_in:
            return dataclasses.asdict(self._typed_parameters(self.name))
        plain_defaults = {name: value for name, value in self._defaults.items() if _is_plain(value)}
        return plain_defaults | (by_element(self.file.parameters) if self.fmu else self.file.parameters)

    def accepts(self, key: str) -> bool:
        """Whether `with_values` can set this key."""
        return (
            key in _GENERAL_KEYS or key in self.parameters or (not self.is_built_in and key in self._defaults)
        )

    def with_values(self, values: Mapping[str, Any], source: str = "") -> Self:
        """Return a checked copy with other parameters, or another name, sample time, estimator or time-out."""
        table = dataclasses.asdict(self.file)
        table |= {key: value for key, value in values.items() if key in _GENERAL_KEYS}
        table["parameters"] |= {key: value for key, value in values.items() if key not in _GENERAL_KEYS}
        source = f"{self.name} with {source or term('overrides')}"
        return dataclasses.replace(self, file=validate(ControllerFile, table, source)).checked(source)

    def suited_to(self, context: Context) -> Self:
        """Lengthen the horizon of an NMPC that states none, if the plant needs more than the default."""
        unstated = self.parameters.keys() - self.file.parameters.keys() if self.is_built_in else set()
        if "horizon_s" not in unstated:
            return self
        needed = sufficient_grid(feed_forward(context.model), context.sample_time_s)
        if needed["horizon_s"] <= self.parameters["horizon_s"]:
            return self
        return self.with_values({key: value for key, value in needed.items() if key in unstated})

    def checked(self, source: object) -> Self:
        """Check all that can be checked without a run, and return this spec. Messages name `source`."""
        if self.is_built_in:
            parameters = self._typed_parameters(source)
            if isinstance(parameters, NmpcParameters):
                _check_horizon(parameters, self.file.sample_time_s, source)
        elif self.fmu:
            self._check_fmu(self.fmu, source)
        else:
            self._check_user_class(source)
        self._check_search_ranges(source)
        return self

    def imports(self) -> contextlib.AbstractContextManager[None]:
        """The context within which the controller must be built and run, so that a user's file finds its imports."""
        return self.code.imports() if self.code else contextlib.nullcontext()

    def build(self) -> Any:
        """Make a new controller. Call this within `imports()`."""
        if self.code is None:
            controller_class = BUILT_IN[self.file.type][0]
            parameters = self._typed_parameters(self.name)
            if issubclass(controller_class, Nmpc):
                return NmpcController(controller_class, parameters)
            return FeedbackController(controller_class, parameters)
        if self.fmu:
            return self._fmu_controller(self.name)
        target = self.code.load(self.name)
        if isinstance(target, type):
            return target(**self.file.parameters)
        vars(target).update(self.file.parameters)
        return target

    def _fmu_controller(self, source: object) -> FmuController:
        assert self.fmu
        file = self.file
        if not (file.kind or self.fmu.description.coSimulation) and self.fmu.description.modelExchange:
            raise InputError(
                f"{self.fmu.path} offers ModelExchange. Export it for CoSimulation, as controllers usually are, "
                f'or name it in a controller file with kind = "{FmuKind.MODEL_EXCHANGE}".'
            )
        stepping = stepping_of(self.fmu, file.kind, file.step_s)
        return FmuController(self.fmu, file.variables or {}, file.parameters, stepping, source)

    def _typed_parameters(self, source: object) -> Any:
        """A built-in controller's parameters as their dataclass.

        The result is stored and pickled with the spec, so that a worker need not import the validator.
        """
        if "_typed" not in vars(self):
            vars(self)["_typed"] = validate(BUILT_IN[self.file.type][1], self.file.parameters, source)
        return vars(self)["_typed"]

    def _class_or_object(self) -> Any:
        assert self.code
        with self.code.imports():
            return self.code.load(self.name)

    @property
    def _defaults(self) -> dict[str, Any]:
        """The default of each parameter of a user's controller."""
        if self.fmu:
            return {
                name: value
                for name, value in parameters_of(self.fmu, self.file.parameters).items()
                if name not in _GENERAL_KEYS
            }
        return parameter_defaults(self._class_or_object())

    def _check_fmu(self, fmu: Fmu, source: object) -> None:
        self._fmu_controller(source)  # The constructor checks the FMU's variables and parameters.
        fmu_sample_time_s = constant_of(fmu, SAMPLE_TIME)
        if fmu_sample_time_s not in (None, self.file.sample_time_s):
            raise InputError(
                f"{source}: the FMU was made for a sample_time_s of {fmu_sample_time_s:g}. Export it for another."
            )

    def _check_user_class(self, source: object) -> None:
        """Refuse parameters that the user's class does not take, that it lacks, or that have the wrong type."""
        target = self._class_or_object()
        defaults = parameter_defaults(target)
        for name in self.file.parameters.keys() - defaults.keys():
            hint = suggestion(name, defaults) if defaults else f"{self.name} takes no parameters."
            raise InputError(f"{source}: unknown key '{name}'. {hint}")
        for name in defaults.keys() - self.file.parameters.keys():
            if defaults[name] is inspect.Parameter.empty:
                raise InputError(
                    f"{source}: {self.name} needs '{name}'. Give it a default, or a controller file."
                )
        check_parameter_types(target, self.file.parameters, source)

    def _check_search_ranges(self, source: object) -> None:
        for name, (low, high) in self.file.search.items():
            if name not in self.parameters:
                raise InputError(
                    f"{source}: unknown key 'search.{name}'. {suggestion(name, self.parameters)}"
                )
            value = self.parameters[name]
            is_number = type(value) is int or isinstance(value, float)  # A bool does not count.
            if not is_number:
                raise InputError(
                    f"{source}: search.{name} is a range, but {name} is '{value}', no number. Remove it."
                )
            if low >= high:
                raise InputError(f"{source}: search.{name} should be [low, high], not [{low:g}, {high:g}].")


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
