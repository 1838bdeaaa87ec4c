"""One interface for starting and stepping a user's plant, whether it is an FMU or a class."""

import contextlib
import math
import weakref
from collections.abc import Iterator, Mapping
from typing import Any, Protocol

from nmpc_orc.controllers.ports import ENGAGE_TURBINE, TURBINE_ENGAGED
from nmpc_orc.fmu.archive import Fmu
from nmpc_orc.fmu.instance import FmuError
from nmpc_orc.fmu.running import plant_instance
from nmpc_orc.fmu.scalars import scalars_of, settings_of
from nmpc_orc.fmu.stepping import Stepping, stepping_note
from nmpc_orc.fmu.variables import Variable, wired
from nmpc_orc.loading.dependencies import watching_files
from nmpc_orc.loading.user_errors import describe, prints_to_stderr
from nmpc_orc.plant.layout import Layout
from nmpc_orc.plant.model import Model, SteadyState
from nmpc_orc.plant.signals import Signal, names_of
from nmpc_orc.scenarios.playback import ROW_SPACING_S
from nmpc_orc.support.errors import ComputationError
from nmpc_orc.support.notices import give_notice

NamedValues = Mapping[str, float]
"""The values of signals, by the names and in the units of this package."""
_SAME_DISTURBANCE_TOLERANCE = 1e-3
"""An FMU's start values count as made for a scenario if its disturbances differ by less than this, relatively."""
_AT_LIMIT_TOLERANCE = 1e-4
"""A steady state counts as lying on the minimum superheat if it differs by less than this, relatively."""
_RANGE_TOLERANCE = 1e-6
"""A start value counts as within its input's range if it is outside by less than this share of the upper bound."""


class PlantFault(ComputationError):
    """The user's plant cannot go on."""


class Connection(Protocol):
    def start(self, given: NamedValues, steady: SteadyState | None) -> tuple[NamedValues, str]:
        """Start the plant at the given inputs and disturbances, or near the plant file's steady state.

        Return its outputs, together with any inputs at which it stands instead, and a phrase that says how it starts.
        """

    def advance(self, from_s: float, until_s: float, first: NamedValues, last: NamedValues) -> NamedValues:
        """Take one step, and return the outputs. `first` and `last` hold the inputs and disturbances at its ends."""


def required_outputs(layout: Layout) -> list[str]:
    """The outputs that controllers and constraints need from every plant."""
    return [name for name in names_of(layout.measured) if name != "exhaust_outlet_temperature_K"]


def possible_outputs(layout: Layout) -> list[Signal]:
    """The outputs and states that a user's plant may report. Net power is always computed from its parts."""
    signals = {signal.name: signal for signal in (*layout.outputs, *layout.states)}
    return [signal for name, signal in signals.items() if name != "net_power_W"]


class FmuConnection:
    """A plant in an FMU."""

    def __init__(
        self,
        fmu: Fmu,
        model: Model,
        variables: Mapping[str, Variable],
        parameters: Mapping[str, Any],
        stepping: Stepping,
        can_stand_by: bool,
    ) -> None:
        """Match the FMU's variables to the model's signals, without running the FMU's code."""
        layout = model.layout
        self._fmu = fmu
        self._stepping = stepping
        self._settings = settings_of(fmu, parameters, fmu.path)
        exhaust = [signal for signal in layout.disturbances if signal not in layout.surroundings]
        required = [*names_of([*layout.inputs, *exhaust]), *required_outputs(layout)]
        given, taken = [*layout.inputs, *layout.disturbances], possible_outputs(layout)
        if can_stand_by:
            given, taken = [*given, ENGAGE_TURBINE], [*taken, TURBINE_ENGAGED]
        self._wiring = wired(fmu, given, taken, required, variables, self._settings)
        self._input_ranges = dict(zip(names_of(layout.inputs), model.input_bounds.T.tolist(), strict=True))
        self._disturbance_names = names_of(layout.disturbances)

    def start(self, given: NamedValues, steady: SteadyState | None) -> tuple[NamedValues, str]:
        """Start from the plant file's steady state if the FMU lets each of its states be set.

        The FMU keeps its own start values if they were made for this exhaust and the steady state has no margin from
        the minimum superheat. They are then the better start, since the plant file only resembles the FMU.
        """
        starts = {name: port.start for name, port in self._wiring.inputs.items() if port.start is not None}
        is_made_for_scenario = all(
            math.isclose(starts.get(name, given[name]), given[name], rel_tol=_SAME_DISTURBANCE_TOLERANCE)
            for name in self._disturbance_names
        )
        is_at_limit = steady and math.isclose(
            steady.outputs.superheat_K, steady.model.plant.limits.min_superheat_K, rel_tol=_AT_LIMIT_TOLERANCE
        )
        states = steady.state._asdict() if steady and not (is_made_for_scenario and is_at_limit) else {}
        scalars = scalars_of(self._fmu)
        fmu_inputs = {}
        if states and all(name in scalars and scalars[name].is_settable for name in states):
            how = "from the plant file's steady state"
        else:
            how = "from its own start values"
            states = {}
            fmu_inputs = self._stated_inputs() if given.get(ENGAGE_TURBINE.name, 1) else {}
        if fmu_inputs and (unset := [name for name in self._input_ranges if name not in fmu_inputs]):
            how += f", but for {' and '.join(unset)}, for which it has none within the plant file's range"
        settings = [*settings_of(self._fmu, states, self._fmu.path), *self._settings]
        give_notice(stepping_note(self._fmu, self._stepping, ROW_SPACING_S))
        with _as_fault():
            self._instance = plant_instance(self._fmu, self._wiring, settings, self._stepping)
            weakref.finalize(self, self._instance.close)
            self._instance.start({**given, **fmu_inputs})
            return self._instance.outputs() | fmu_inputs, how

    def _stated_inputs(self) -> dict[str, float]:
        """The commands' start values. One that is 0, as tools write for none, or outside its range counts as unset."""
        stated = {}
        for name, (low, high) in self._input_ranges.items():
            port, slack = self._wiring.inputs[name], _RANGE_TOLERANCE * high
            if port.scalar.start and port.start is not None and low - slack <= port.start <= high + slack:
                stated[name] = port.start
        return stated

    def advance(self, from_s: float, until_s: float, first: NamedValues, last: NamedValues) -> NamedValues:
        with _as_fault():
            self._instance.advance(until_s, first, last)
            return self._instance.outputs()


class ClassConnection:
    """A plant in a user's class. Each step is given the mean of the inputs and disturbances at its two ends."""

    def __init__(self, plant_class: type, parameters: Mapping[str, Any]) -> None:
        self._plant_class = plant_class
        self._parameters = parameters

    def start(self, given: NamedValues, steady: SteadyState | None) -> tuple[NamedValues, str]:
        with _as_fault(), prints_to_stderr(), watching_files():
            self._plant = self._plant_class(**self._parameters)
            return self._plant.start(dict(given)), "from what its own method start gives"

    def advance(self, from_s: float, until_s: float, first: NamedValues, last: NamedValues) -> NamedValues:
        with _as_fault(), prints_to_stderr(), watching_files():
            return self._plant.step(
                {name: (first[name] + last[name]) / 2 for name in first}, until_s - from_s
            )


@contextlib.contextmanager
def _as_fault() -> Iterator[None]:
    """Turn any error of the user's plant into a `PlantFault`."""
    try:
        yield
    except FmuError as error:
        raise PlantFault(str(error)) from None
    except (Exception, SystemExit) as error:
        raise PlantFault(f"the plant raised {describe(error)}") from None
