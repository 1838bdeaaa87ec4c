"""Finding the state from which the inputs of a rig's log are simulated."""

import contextlib
import dataclasses

import numpy as np
from scipy.optimize import brentq

from nmpc_orc.optimal.rough_states import state_for_outlet
from nmpc_orc.optimal.steady import optimal_steady_state
from nmpc_orc.plant.components.cooling import CONDENSER, COOLANT, condensing_rise_K
from nmpc_orc.plant.fluids.condensing import WarmCondensate
from nmpc_orc.plant.model import Model, SteadyState
from nmpc_orc.plant.signals import Exhaust, Surroundings, Values, names_of
from nmpc_orc.plant.simulators.finite_volume.simulator import FiniteVolumeSimulator
from nmpc_orc.plant.simulators.integrator import ActuatorMotion
from nmpc_orc.plant.simulators.simulator import Simulator
from nmpc_orc.scenarios.rig_log import RigLog
from nmpc_orc.support.errors import ComputationError, InputError
from nmpc_orc.support.terms import log_term, term


@dataclasses.dataclass(frozen=True)
class StartTuning:
    """The constants of the search for the initial state. They are empirical."""

    input_lag_s: float = 250.0
    """The time constant with which the inputs approach the logged ones. A fast change could trip the plant."""
    step_s: float = 500.0
    """The time between two states that are compared to see whether the plant has settled."""
    steps_per_round: int = 8
    """The number of such steps that are simulated before each comparison."""
    max_rounds: int = 20
    """After this many rounds, the state is taken as it is."""
    settled_change: float = 1e-7
    """The plant has settled when no scaled state changes by this much in a step."""
    first_reading_s: float = 2.0
    """A sensor's reading counts as its initial value only if it was taken within this time of the start."""
    first_slow_reading_s: float = 20.0
    """The same time for the cooling system, which moves slowly."""
    least_condenser_ratio: float = 1.03
    """A thermostat holds the condenser's lowest pressure. Only above this many times that is it informative."""
    outlet_tolerance: float = 1e-3
    """The relative error within which a state must reproduce the measured pressure and outlet temperature."""


TUNING = StartTuning()


def initial_state(model: Model, simulator: Simulator, log: RigLog) -> tuple[np.ndarray, str]:
    """The initial state, and the end of a sentence that says how it was found.

    In order of preference, it is the logged state, a state that fits the first measured pressure and outlet
    temperature, the steady state of the first inputs, or a cold plant.
    """
    if log.first_state is not None:
        return log.first_state, "from the states in the log's first row"
    state, how = _evaporator_start(model, simulator, log)
    # A cooling system takes minutes to settle, so a log seldom starts in its steady state.
    measured = _measured_cooling(model, log)
    names = names_of(simulator.model.layout.states)
    state = np.array([measured.get(name, value) for name, value in zip(names, state, strict=True)])
    return state, how + (", with the cooling system as it was measured" if measured else "")


def _evaporator_start(model: Model, simulator: Simulator, log: RigLog) -> tuple[np.ndarray, str]:
    """Do what `initial_state` does, for a log without states, and by the evaporator's measurements alone."""
    exhaust, surroundings = _first_disturbances(log)
    best = optimal_steady_state(model, exhaust, surroundings=surroundings)
    has_measured_outlet = len(_first_outlet(log)) == 2
    measured = _measured_point(model, log)
    with contextlib.suppress(ComputationError):  # The simulator has no such steady state.
        if measured:
            return simulator.start(measured)[0], "from a steady state that fits the first measured outlet"
        if best and (not has_measured_outlet or not simulator.can_stand_by):
            steady = _settled_state(simulator, *simulator.start(best), log.inputs_at(0.0), best.disturbances)
            return steady, "from the steady state of the first row's inputs and exhaust"
    if simulator.can_stand_by:
        cold, _ = simulator.start(None)
        return cold, "cold, since no steady state with superheated vapour fits the log's first row"
    raise InputError(
        f"{log.origin}: no steady state of plant '{model.plant.name}' with superheated vapour fits the first row. "
        f"Choose a later {log_term('start_s')}, or use {term(simulator=FiniteVolumeSimulator.name)}."
    )


def _first_disturbances(log: RigLog) -> tuple[Exhaust, Surroundings]:
    exhaust = Exhaust(*map(float, log.scenario.exhaust_at(0.0)))
    return exhaust, Surroundings(*map(float, log.scenario.surroundings_at(0.0)))


def _first_outlet(log: RigLog) -> list[float]:
    """The pressure and the outlet temperature at the start. One that was not measured then is left out."""
    measured = (log.measured.get(name) for name in ("pressure_Pa", "outlet_temperature_K"))
    return [
        float(series.at(0.0))
        for series in measured
        if series and np.abs(series.time_s).min() <= TUNING.first_reading_s
    ]


def _measured_cooling(model: Model, log: RigLog) -> dict[str, float]:
    """The temperatures of the coolant and the condenser at the start, if the log measures any of that system.

    The condenser's follows from its pressure, unless that rests at its lowest. Otherwise the two differ by the
    condenser's heat over its conductance. That heat is about what condensing the pump's flow releases.
    """
    cooling = model.plant.cooling
    if cooling is None:
        return {}
    first = {
        name: float(series.at(0.0))
        for name, series in log.measured.items()
        if np.abs(series.time_s).min() <= TUNING.first_slow_reading_s
    }
    flow_kg_s = model.layout.Inputs(*log.inputs_at(0.0)).pump_flow_kg_s
    heat_W = first.get("condenser_heat_W", flow_kg_s * model.fluid.dew_enthalpy[0])
    difference_K = heat_W / cooling.condenser_conductance_W_K
    condenser_K = _condenser_K(model, first.get("condenser_pressure_Pa", 0.0))
    coolant_K = first.get(COOLANT.name, condenser_K and condenser_K - difference_K)
    if coolant_K is None:
        return {}
    return {COOLANT.name: coolant_K, CONDENSER.name: condenser_K or coolant_K + difference_K}


def _condenser_K(model: Model, pressure_Pa: float) -> float | None:
    """The condenser's temperature at this pressure, or None if the pressure does not show it."""
    fit = model.condensing
    assert fit is not None
    lowest_Pa = model.plant.condenser.pressure_Pa

    def excess_Pa(condenser_K: float) -> float:
        return (
            float(WarmCondensate(fit, lowest_Pa, condensing_rise_K(fit, condenser_K)).pressure_Pa)
            - pressure_Pa
        )

    if (
        pressure_Pa < TUNING.least_condenser_ratio * lowest_Pa
        or excess_Pa(fit.lowest_K) > 0
        or excess_Pa(fit.highest_K) < 0
    ):
        return None
    return brentq(excess_Pa, fit.lowest_K, fit.highest_K)


def logged_point(model: Model, log: RigLog) -> SteadyState | None:
    """The operating point from which a user's own plant starts, or None if the log does not determine one."""
    point = _measured_point(model, log)
    if point is None or log.first_state is None:
        return point
    return dataclasses.replace(point, state=model.layout.State(*log.first_state.tolist()))


def _measured_point(model: Model, log: RigLog) -> SteadyState | None:
    """The operating point with the first measured outlet, or None if there is none or the model cannot reach it."""
    if len(outlet := _first_outlet(log)) < 2:
        return None
    pressure_Pa, outlet_K = outlet
    inputs = log.inputs_at(0.0)
    exhaust, surroundings = _first_disturbances(log)
    disturbances = model.layout.disturbance_values(exhaust, surroundings)
    state = state_for_outlet(
        model, pressure_Pa, outlet_K, inputs, disturbances, _measured_cooling(model, log)
    )
    outputs = model.evaluate(state, inputs, exhaust, surroundings).outputs
    is_reached = np.allclose(
        [outputs.pressure_Pa, outputs.outlet_temperature_K], outlet, rtol=TUNING.outlet_tolerance
    )
    return SteadyState(model, exhaust, state, inputs, outputs, surroundings) if is_reached else None


def _settled_state(
    simulator: Simulator, state: np.ndarray, start: np.ndarray, inputs: np.ndarray, disturbances: Values
) -> np.ndarray:
    """Move the inputs slowly from `start` to `inputs`, and simulate until the state no longer changes."""
    motion = ActuatorMotion(inputs, start, np.full(len(inputs), TUNING.input_lag_s))
    times_s = TUNING.step_s * np.arange(TUNING.steps_per_round + 1)
    constant_disturbances = np.tile(disturbances, (len(times_s), 1))
    for _ in range(TUNING.max_rounds):
        segment = simulator.advance(
            state, motion, times_s, constant_disturbances, np.full(TUNING.steps_per_round, np.inf)
        )
        if segment.trip:
            raise ComputationError(segment.trip.cause)
        previous, state = segment.states[-2:]
        motion = motion.later(times_s[-1])
        if np.abs((state - previous) / simulator.model.state_scale).max() < TUNING.settled_change:
            break
    return state
