"""The state from which a log is simulated."""

import contextlib
import dataclasses

import numpy as np

from nmpc_orc.optimal.rough_states import state_for_outlet
from nmpc_orc.optimal.steady import optimal_steady_state
from nmpc_orc.plant.model import Model, SteadyState
from nmpc_orc.plant.signals import Exhaust, Surroundings, Values
from nmpc_orc.plant.simulators.finite_volume.simulator import FiniteVolumeSimulator
from nmpc_orc.plant.simulators.integrator import Drive
from nmpc_orc.plant.simulators.simulator import Simulator
from nmpc_orc.scenarios.rig_log import RigLog
from nmpc_orc.support.errors import ComputationError, InputError
from nmpc_orc.support.terms import log_term, term

_SETTLING_STEP_S, _SETTLING_STEPS, _SETTLED = 500.0, 8, 1e-7
_FIRST_READING_S = 2.0  # a later one says too little of the start


def initial_state(model: Model, simulator: Simulator, log: RigLog) -> tuple[np.ndarray, str]:
    """From as much as the log says of it."""
    exhaust, inputs = Exhaust(*map(float, log.scenario.exhaust_at(0.0))), log.inputs_at(0.0)
    if log.first_state is not None:
        return log.first_state, "from the states in the log's first row"
    surroundings = Surroundings(*map(float, log.scenario.surroundings_at(0.0)))
    best = optimal_steady_state(model, exhaust, surroundings=surroundings)
    outlet, measured = _first_outlet(log), _measured_point(model, log)
    with contextlib.suppress(ComputationError):  # the simulator has no such steady state
        if measured:
            return simulator.start(measured)[0], "from a steady state that fits the first measured outlet"
        if best and (len(outlet) < 2 or not simulator.can_stand_by):
            steady = _settled(simulator, *simulator.start(best), inputs, best.disturbances)
            return steady, "from the steady state of the first row's inputs and exhaust"
    if simulator.can_stand_by:
        cold, _ = simulator.start(None)
        return cold, "cold, since no steady state with superheated vapour fits the log's first row"
    raise InputError(
        f"{log.origin}: no steady state of plant '{model.plant.name}' with superheated vapour fits the first row. "
        f"Choose a later {log_term('start_s')}, or use {term(simulator=FiniteVolumeSimulator.name)}."
    )


def _first_outlet(log: RigLog) -> list[float]:
    """Pressure and temperature, as far as they were measured at the start."""
    sensed = (log.measured.get(name) for name in ("pressure_Pa", "outlet_temperature_K"))
    return [float(one.at(0.0)) for one in sensed if one and np.abs(one.time_s).min() <= _FIRST_READING_S]


def logged_point(model: Model, log: RigLog) -> SteadyState | None:
    """Where the log says that the plant starts."""
    point = _measured_point(model, log)
    if point is None or log.first_state is None:
        return point
    return dataclasses.replace(point, state=model.layout.State(*log.first_state.tolist()))


def _measured_point(model: Model, log: RigLog) -> SteadyState | None:
    """None if no outlet was measured at the start, or the model does not reach it."""
    if len(outlet := _first_outlet(log)) < 2:
        return None
    (pressure_Pa, outlet_K), inputs = outlet, log.inputs_at(0.0)
    exhaust = Exhaust(*map(float, log.scenario.exhaust_at(0.0)))
    surroundings = Surroundings(*map(float, log.scenario.surroundings_at(0.0)))
    disturbances = model.layout.disturbance_values(exhaust, surroundings)
    state = state_for_outlet(model, pressure_Pa, outlet_K, inputs, disturbances)
    outputs = model.evaluate(state, inputs, exhaust, surroundings).outputs
    is_reached = np.allclose(
        [outputs.pressure_Pa, outputs.outlet_temperature_K], [pressure_Pa, outlet_K], rtol=1e-3
    )
    return SteadyState(model, exhaust, state, inputs, outputs, surroundings) if is_reached else None


def _settled(
    simulator: Simulator, state: np.ndarray, start: np.ndarray, inputs: np.ndarray, exhaust: Values
) -> np.ndarray:
    """Move the inputs from a steady state's to these, so slowly that no swing trips the plant, and wait."""
    drive = Drive(inputs, start, np.full(len(inputs), _SETTLING_STEP_S / 2))
    times_s = _SETTLING_STEP_S * np.arange(_SETTLING_STEPS + 1)
    for _ in range(20):
        segment = simulator.advance(
            state, drive, times_s, np.tile(exhaust, (len(times_s), 1)), np.full(_SETTLING_STEPS, np.inf)
        )
        if segment.trip:
            raise ComputationError(segment.trip.cause)
        before, state, drive = segment.states[-2], segment.states[-1], drive.later(times_s[-1])
        if np.abs((state - before) / simulator.model.state_scale).max() < _SETTLED:
            break
    return state
