"""One way to start and step a user's plant, whether it is an FMU or a class. Values are by our names."""

import contextlib
import math
import weakref
from collections.abc import Iterator, Mapping
from typing import Any, Protocol

from nmpc_orc.fmu.archive import Fmu
from nmpc_orc.fmu.instance import CoSimulation, FmuError, Instance, ModelExchange
from nmpc_orc.fmu.variables import Variable, settable, settings_of, wired
from nmpc_orc.loading.dependencies import watching_files
from nmpc_orc.loading.user_errors import describe, prints_to_stderr
from nmpc_orc.plant.layout import Layout
from nmpc_orc.plant.model import Model, SteadyState
from nmpc_orc.plant.signals import Signal, names_of
from nmpc_orc.support.errors import ComputationError

Values = Mapping[str, float]
_SAME_EXHAUST = 1e-3


class PlantFault(ComputationError):
    """The user's plant cannot go on."""


class Connection(Protocol):
    def start(self, given: Values, steady: SteadyState | None) -> tuple[Values, str]:
        """Its outputs, with any inputs at which it stands instead; and how it starts, in words."""

    def advance(self, from_s: float, until_s: float, first: Values, last: Values) -> Values: ...


def required_outputs(layout: Layout) -> list[str]:
    """What controllers and limits cannot do without."""
    return [name for name in names_of(layout.measured) if name != "exhaust_outlet_temperature_K"]


def possible_outputs(layout: Layout) -> list[Signal]:
    return list(
        {one.name: one for one in (*layout.outputs, *layout.states) if one.name != "net_power_W"}.values()
    )


class FmuConnection:
    def __init__(
        self,
        fmu: Fmu,
        model: Model,
        variables: Mapping[str, Variable],
        parameters: Mapping[str, Any],
        step_s: float | None,
    ) -> None:
        layout, self._fmu, self._parameters, self._step_s = model.layout, fmu, parameters, step_s
        self._interface = fmu.interface(CoSimulation.interface, ModelExchange.interface)
        settings_of(fmu, parameters, fmu.path)
        required = [*names_of([*layout.inputs, *layout.disturbances[:2]]), *required_outputs(layout)]
        given = [*layout.inputs, *layout.disturbances]
        self._wiring = wired(fmu, given, possible_outputs(layout), required, variables, parameters)
        self._inputs, self._exhaust = names_of(layout.inputs), names_of(layout.disturbances)

    def start(self, given: Values, steady: SteadyState | None) -> tuple[Values, str]:
        """Its own start is the better one if it was made for this exhaust: the plant file only resembles it."""
        starts = {name: port.start for name, port in self._wiring.inputs.items() if port.start is not None}
        is_own = all(
            math.isclose(starts.get(name, given[name]), given[name], rel_tol=_SAME_EXHAUST)
            for name in self._exhaust
        )
        is_at_limit = steady and math.isclose(
            steady.outputs.superheat_K, steady.model.plant.limits.min_superheat_K, rel_tol=1e-4
        )
        states = steady.state._asdict() if steady and not (is_own and is_at_limit) else {}
        if states and states.keys() <= settable(self._fmu).keys():
            own, how = {}, "from the plant file's steady state"
        else:  # a start value of 0 for the pump says only that none was set
            own = {
                name: starts[name] for name in self._inputs if name in starts and starts.get("pump_flow_kg_s")
            }
            states, how = {}, "from its own start values"
        settings = settings_of(self._fmu, states | dict(self._parameters), self._fmu.path)
        with _as_fault():
            self._instance: Instance = (
                CoSimulation(self._fmu, self._wiring, settings, self._step_s)
                if self._interface == CoSimulation.interface
                else ModelExchange(self._fmu, self._wiring, settings)
            )
            weakref.finalize(self, self._instance.close)
            self._instance.start(0.0, {**given, **own})
            return self._instance.outputs() | own, how

    def advance(self, from_s: float, until_s: float, first: Values, last: Values) -> Values:
        with _as_fault():
            self._instance.advance(until_s, first, last)
            return self._instance.outputs()


class ClassConnection:
    def __init__(self, kind: type, parameters: Mapping[str, Any]) -> None:
        self._kind, self._parameters = kind, parameters

    def start(self, given: Values, steady: SteadyState | None) -> tuple[Values, str]:
        with _as_fault(), prints_to_stderr(), watching_files():
            self._plant = self._kind(**self._parameters)
            return self._plant.start(dict(given)), "from what its own method start gives"

    def advance(self, from_s: float, until_s: float, first: Values, last: Values) -> Values:
        with _as_fault(), prints_to_stderr(), watching_files():
            return self._plant.step(
                {name: (first[name] + last[name]) / 2 for name in first}, until_s - from_s
            )


@contextlib.contextmanager
def _as_fault() -> Iterator[None]:
    try:
        yield
    except FmuError as error:
        raise PlantFault(str(error)) from None
    except (Exception, SystemExit) as error:
        raise PlantFault(f"the plant raised {describe(error)}") from None
