"""The plant without a controller: its steady state, its linear model, and its answer to logged inputs."""

import contextlib
import dataclasses
import os
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from nmpc_orc.execution.simulation_task import SimulationTask, simulated
from nmpc_orc.loading.plant_files import OwnPlant
from nmpc_orc.logs.options import LogOptions
from nmpc_orc.optimal.case import Case
from nmpc_orc.optimal.rough_states import state_for_outlet
from nmpc_orc.optimal.steady import optimal_steady_state
from nmpc_orc.plant.linear import state_space
from nmpc_orc.plant.model import Model, SteadyState
from nmpc_orc.plant.signals import Exhaust, Surroundings, Values, names_of
from nmpc_orc.plant.simulators.finite_volume.simulator import FiniteVolumeSimulator
from nmpc_orc.plant.simulators.integrator import Drive
from nmpc_orc.plant.simulators.simulator import Simulator
from nmpc_orc.results.records import Simulation, record
from nmpc_orc.results.study import Study
from nmpc_orc.scenarios.files import LogTable, ScenarioFile, SteadyReference, SteadySurroundings
from nmpc_orc.scenarios.playback import Playback
from nmpc_orc.scenarios.rig_log import RigLog, read_rig_log
from nmpc_orc.scenarios.scenario import MAX_DURATION_S
from nmpc_orc.studies.session import open_session
from nmpc_orc.studies.setup.definitions import Definitions, cooling_notes
from nmpc_orc.studies.setup.options import Options
from nmpc_orc.studies.setup.overrides import apply_overrides
from nmpc_orc.support.definitions import validate
from nmpc_orc.support.digests import digest
from nmpc_orc.support.errors import ComputationError, InputError
from nmpc_orc.support.files import write_atomically
from nmpc_orc.support.terms import log_term, term

_SETTLING_STEP_S, _SETTLING_STEPS, _SETTLED = 500.0, 8, 1e-7
_FIRST_READING_S = 2.0  # a later one says too little of the start


def operating_point(
    mass_flow_kg_s: float,
    temperature_K: float,
    surroundings: Surroundings,
    model: Model | None,
    options: Options,
) -> SteadyState:
    """The best steady state of a controller's model, or else of the plant that the options name."""
    given = validate(
        SteadyReference, {"mass_flow_kg_s": mass_flow_kg_s, "temperature_K": temperature_K}, "steady_state"
    )
    validate(SteadySurroundings, surroundings._asdict(), "steady_state")
    model, exhaust = _chosen_model(model, options), Exhaust(given.mass_flow_kg_s, given.temperature_K)
    if point := optimal_steady_state(model, exhaust, surroundings=surroundings):
        return point
    if model.condensing and optimal_steady_state(model.uncooled, exhaust):
        raise InputError(
            f"No steady state was found in which the cooling system of plant '{model.plant.name}' keeps its limit at "
            f"{surroundings.vehicle_speed_m_s:g} m/s and {surroundings.ambient_temperature_K:g} K. Give it more air."
        )
    raise InputError(
        f"No steady state within the limits of plant '{model.plant.name}' was found for {mass_flow_kg_s:g} kg/s of "
        f"exhaust at {temperature_K:g} K. Check that the exhaust is in these units, and suits the plant's size."
    )


def _chosen_model(model: Model | None, options: Options) -> Model:
    """A model may also be given as the plant. With overrides, it is changed as a plant file would be."""
    if model is not None and options.plant is not None:
        raise InputError("Give either model or plant, not both.")
    if isinstance(options.plant, Model):
        model = options.plant
    if model is None:
        return plant_definitions(options).models[0]
    _check_is_model(model)
    if not options.overrides:
        return model
    return plant_definitions(dataclasses.replace(options, plant=model.plant)).models[0]  # type: ignore[arg-type]


def _check_is_model(model: object) -> None:
    if not isinstance(model, Model):
        raise InputError(
            f"model should be a controller's context.model or observation.model, not a {type(model).__name__}."
        )


def labelled_state_space(point: SteadyState, model: Model | None) -> Any:
    """The Jacobians at the point, as python-control's state-space system with every signal named."""
    try:
        import control
    except ImportError:
        raise InputError(
            "linearize needs python-control. Install the extra: pip install '.[control]'."
        ) from None
    if not isinstance(point, SteadyState):
        raise InputError(f"point should be a result of steady_state, not a {type(point).__name__}.")
    layout = point.model.layout
    if model is not None:
        _check_is_model(model)
        if model.layout is not layout:
            raise InputError("The model has other signals than the point. Give steady_state the same model.")
        point = dataclasses.replace(point, model=model)
    labels = {
        "states": layout.states,
        "inputs": [*layout.inputs, *layout.disturbances],
        "outputs": layout.outputs,
    }
    return control.ss(*state_space(point), **{kind: list(names_of(one)) for kind, one in labels.items()})


def simulate(source: Any, columns: Mapping[str, str], units: Mapping[str, str], options: Options) -> Study:
    definitions, log_options = plant_definitions(options), log_options_for(source, options)
    model = definitions.models[0]
    kind = definitions.simulator(model)
    simulator = None if isinstance(kind, OwnPlant) else kind(model).refined()
    log = read_rig_log(source, (simulator.model if simulator else model).layout, log_options, columns, units)
    file = ScenarioFile(log.name, log=LogTable(**vars(log_options), file=log.origin))
    definitions.notes += [*cooling_notes(model, log.scenario, file), *_range_notes(model, log)]
    case, state = Case(model, log.scenario, None, simulator=kind, definition=file), None
    if simulator:
        state, how = _initial_state(model, simulator, log)
        definitions.notes.append(f"The plant starts {how}.")
    with open_session(
        "simulate", definitions, [case], {"signals_digest": digest(log.inputs, log.measured, state)}
    ) as session:
        if simulator:
            progress, playback = (
                session.progress,
                Playback(simulator, log.scenario, state, log.inputs_at(0.0)),
            )
            progress.expect(1)
            outcome = simulated(playback, log, lambda share: progress.advance(0, log.name, share))
            progress.finish(0, log.name)
        else:
            outcome = session.attempt(
                SimulationTask(dataclasses.replace(case, start=_logged_point(model, log)), log)
            )
            session.note(*outcome.notices)
        if outcome.csv is None:
            raise ComputationError(f"{kind.name}: {outcome.record['message']}")
        name = session.file_name("simulation", ".csv")
        write_atomically(session.study.folder / name, outcome.csv)
        session.study.simulation = record(Simulation, outcome.record | {"trajectory": name})
    return session.study


def log_options_for(source: Any, options: Options) -> LogOptions:
    # A table from Python may list only the corners of its signals.
    given = {} if isinstance(source, str | os.PathLike) else {"max_gap_s": MAX_DURATION_S}
    return validate(LogOptions, {**given, **(options.log_options or {})}, "log options")


def plant_definitions(options: Options) -> Definitions:
    for key in apply_overrides(options.overrides or {}, []).scenario:
        raise InputError(
            f"{term('overrides')}: '{key}' belongs to a scenario, and there is none here. Leave it out."
        )
    return Definitions([], [], dataclasses.replace(options, log_options=None))


def _initial_state(model: Model, simulator: Simulator, log: RigLog) -> tuple[np.ndarray, str]:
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


def _logged_point(model: Model, log: RigLog) -> SteadyState | None:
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
    state = state_for_outlet(model, pressure_Pa, outlet_K, inputs, model.layout.felt(exhaust, surroundings))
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


def _range_notes(model: Model, log: RigLog) -> Iterator[str]:
    for signal, low, high in zip(model.layout.inputs, *model.input_bounds, strict=True):
        values = log.inputs[signal.name].values
        if values.min() < low * (1 - 1e-6) or values.max() > high * (1 + 1e-6):
            yield f"{signal.name} leaves the plant's range of {low:g} to {high:g}, and is applied as logged."
