"""A case: everything about a run except its controller, and so all that a run shares with its bound."""

import dataclasses
import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from nmpc_orc.optimal.steady import optimal_steady_state
from nmpc_orc.plant.actuators import Actuators
from nmpc_orc.plant.model import Model, SteadyState
from nmpc_orc.plant.path_limits import PathLimit
from nmpc_orc.plant.signals import Exhaust
from nmpc_orc.plant.simulators.moving_boundary import MovingBoundarySimulator
from nmpc_orc.plant.simulators.simulator import Simulator, SimulatorKind
from nmpc_orc.scenarios.conditions import IDEAL, Conditions
from nmpc_orc.scenarios.files import ScenarioFile
from nmpc_orc.scenarios.forecast import Preview
from nmpc_orc.scenarios.playback import Playback
from nmpc_orc.scenarios.scenario import TIMED_LIMITS, Scenario, TimedLimit, Window
from nmpc_orc.support.digests import digest
from nmpc_orc.support.errors import InputError

_INITIAL_PERIOD_S = 30.0
"""If the exhaust at 0 s has no steady state, a run starts from that for the mean exhaust of this long."""
_HOT_EXHAUST_K = 750.0
"""Where there is no steady state, an exhaust of this temperature is tried, to tell whether heat is what is lacking."""


class NoSteadyStateError(InputError):
    """A steady state is needed, and none keeps the plant's constraints."""


@dataclass(frozen=True)
class Case:
    """The plant, the scenario and the conditions under which controllers are compared."""

    model: Model
    """The true plant."""
    scenario: Scenario
    """The scenario, with only those timed limits that this plant has, and with their levels in watts."""
    start: SteadyState | None
    """The initial steady state, or None for a cold start."""
    conditions: Conditions = IDEAL
    simulator: SimulatorKind = MovingBoundarySimulator
    preview: Preview = Preview.NONE
    seed: int = 0
    windows: tuple[Window, ...] = ()
    """The parts of the scenario on which a reference optimum is solved, if the simulator has no bound."""
    definition: ScenarioFile | None = None
    """The file that the scenario was made from, if there is one."""
    belief: Model | None = None
    """The controllers' model, if it differs from the true plant."""

    @functools.cached_property
    def key(self) -> str:
        return digest(*(getattr(self, field.name) for field in dataclasses.fields(self)))

    @property
    def family(self) -> str:
        """The scenario's name without the seed."""
        return (self.definition or self.scenario).name

    @property
    def limits_announced(self) -> bool:
        """Whether a controller knows of every fall of a timed limit in advance. That is so if none falls."""
        return self.preview is not Preview.NONE or not any(
            self.scenario.limit_falls_s(kind).size for kind in TIMED_LIMITS
        )

    @property
    def steady_start(self) -> SteadyState:
        assert self.start is not None
        return self.start

    @functools.cached_property
    def actuators(self) -> Actuators:
        return Actuators(self.model, self.conditions.actuators)

    def playback(self) -> Playback:
        """Return a new simulation of the case, at its start."""
        simulator = self.simulator(self.model)
        return Playback(simulator, self.scenario, *self.start_on(simulator), self.actuators)

    def start_on(self, simulator: Simulator) -> tuple[np.ndarray, np.ndarray]:
        """Return a simulator's initial state and inputs. A cold plant has the ambient temperature of that moment."""
        if self.start is None and self.scenario.has_ambient:
            return simulator.start(None, float(self.scenario.surroundings_at(0.0).ambient_temperature_K))
        return simulator.start(self.start)


def make_case(model: Model, scenario: Scenario, conditions: Conditions = IDEAL) -> Case:
    """Return the case that starts from the best steady state, on the moving-boundary simulator."""
    start = _required_steady_state(model, scenario, conditions.start_margin_K)
    return Case(model, with_limits_in_watts(model, scenario), start, conditions)


def with_limits_in_watts(model: Model, scenario: Scenario) -> Scenario:
    """Convert the limits that are a fraction of a steady value to watts, and drop those that the plant lacks."""

    def in_watts(kind: PathLimit, limit: Any) -> TimedLimit:
        if limit.fraction_of_steady is None:
            return limit
        steady = _required_steady_state(model, scenario, given=scenario.steady_reference)
        level_W = limit.fraction_of_steady * getattr(steady.outputs, kind.signal.name)
        return type(limit)(limit.start_s, limit.end_s, level_W)

    return scenario.with_limits(
        lambda kind: (
            in_watts(kind, limit) for limit in scenario.limits(kind) if kind in model.layout.timed_limits
        )
    )


def describe_initial_exhaust(scenario: Scenario) -> str:
    flow, temperature = scenario.mean_exhaust(_INITIAL_PERIOD_S)
    length_s = min(_INITIAL_PERIOD_S, scenario.duration_s)
    return f"the mean exhaust of the first {length_s:g} s ({flow:.3g} kg/s at {temperature:.0f} K)"


def _required_steady_state(
    model: Model, scenario: Scenario, margin_K: float = 0.0, given: Exhaust | None = None
) -> SteadyState:
    """Return the best steady state, or raise an error that says why there is none.

    It is that for the `given` exhaust. Without one, it is that for the exhaust at 0 s, or failing that for the mean of
    the first seconds. The wall's heat bridges a short gap in the exhaust, such as a gear shift.
    """
    exhaust = given or scenario.exhaust_at(0.0)
    surroundings = scenario.surroundings_at(0.0)
    for candidate in [given] if given else [exhaust, scenario.mean_exhaust(_INITIAL_PERIOD_S)]:
        if steady := optimal_steady_state(model, candidate, margin_K, surroundings):
            return steady
    reference_kg_s = model.plant.evaporator.exhaust_reference_flow_kg_s
    stronger = Exhaust(
        max(exhaust.mass_flow_kg_s, reference_kg_s), max(exhaust.temperature_K, _HOT_EXHAUST_K)
    )
    if optimal_steady_state(model, stronger, margin_K, surroundings):
        cause = "is too little heat"
    elif (simpler := model.without_surroundings) and optimal_steady_state(simpler, exhaust, margin_K):
        cause = "cannot be cooled at {:.3g} m/s and {:.0f} K".format(*surroundings)
    else:
        cause = "has no steady state"
    where = "In steady_reference" if given else "At 0 s"
    nor = "" if given else f", nor for {describe_initial_exhaust(scenario)}"
    raise NoSteadyStateError(
        f"{where} of '{scenario.name}', {exhaust.mass_flow_kg_s:.3g} kg/s of exhaust at "
        f"{exhaust.temperature_K:.0f} K {cause} for plant '{model.plant.name}': "
        f"no constant inputs were found that keep its limits{nor}."
    )
