"""Building a case: a scenario on a plant and a simulator, with its initial state and notes for the user."""

import dataclasses
from collections.abc import Sequence

from nmpc_orc.loading.plant_files import OwnPlant
from nmpc_orc.optimal.case import (
    Case,
    NoSteadyStateError,
    describe_initial_exhaust,
    make_case,
    with_limits_in_watts,
)
from nmpc_orc.optimal.steady import optimal_steady_state
from nmpc_orc.plant.model import Model
from nmpc_orc.plant.simulators.finite_volume.simulator import FiniteVolumeSimulator
from nmpc_orc.plant.simulators.simulator import SimulatorKind
from nmpc_orc.scenarios.files import ScenarioFile
from nmpc_orc.scenarios.scenario import Scenario, Window
from nmpc_orc.studies.setup.windows import heat_windows, need_of, window_advice
from nmpc_orc.support.errors import InputError
from nmpc_orc.support.terms import term


class CannotStartError(InputError):
    """The scenario has no steady state to start from, and its simulator cannot start cold. `case` has no start."""

    def __init__(self, message: str, case: Case) -> None:
        super().__init__(message)
        self.case = case


def case_on(
    model: Model, file: ScenarioFile, scenario: Scenario, simulator: SimulatorKind, belief: Model | None
) -> tuple[Case, str | None]:
    """Build the case on this simulator. Return it with a warning if it seems to need a stand-by and has none.

    The case starts from the best steady state at 0 s. If there is none, it starts cold on a simulator that can, and
    otherwise from the steady state of the first stretch's mean exhaust. `belief` is the controllers' model, if that
    differs from the plant.
    """
    _check_compatible(model, file, simulator, belief)
    model = model.at_ambient(scenario.mean_ambient_K)
    belief = belief and belief.at_ambient(scenario.mean_ambient_K)
    case = Case(model, scenario, None, file.conditions, simulator, definition=file, belief=belief)
    notes = [*scenario.notes, *surroundings_notes(model, scenario, file)]
    if isinstance(simulator, OwnPlant) and not simulator.can_stand_by:
        notes.append(
            f"{_why_no_stand_by(simulator)} So no supervisor runs it, and it needs enough heat throughout."
        )
    windows = heat_windows(model, scenario)
    advice = window_advice(model, windows, (file.log.start_s or 0.0) if file.log else None)
    try:
        start = None if file.cold_start else make_case(model, scenario, file.conditions).start
    except NoSteadyStateError as error:
        if not simulator.can_stand_by:
            raise CannotStartError(f"{error} {advice}", case) from None
        start = None
    if not file.cold_start and (start is None or start.exhaust != scenario.exhaust_at(0.0)):
        if start is None or simulator.can_stand_by:
            start = None
            how = "cold"
        else:
            windows = heat_windows(model, scenario, start.exhaust)
            how = f"from that of {describe_initial_exhaust(scenario)}"
        notes.append(f"'{scenario.name}' has no steady state at 0 s, so it starts {how}.")
    warning = _shortage_warning(case, windows, advice)
    scenario = dataclasses.replace(with_limits_in_watts(model, scenario), notes=tuple(notes))
    case = dataclasses.replace(case, scenario=scenario, start=start)
    if start is None and scenario.has_ambient and not isinstance(simulator, OwnPlant):
        case.start_on(simulator(model))  # A fluid that is frozen is bad input, and not a failure of each run.
    return dataclasses.replace(case, windows=_reference_windows(case, windows)), warning


def _why_no_stand_by(plant: OwnPlant) -> str:
    lack = (
        "input engage_turbine" if plant.fmu else "attribute can_stand_by = True, for the input engage_turbine"
    )
    return f"{plant.name} cannot stand by, since it has no {lack}."


def _check_compatible(
    model: Model, file: ScenarioFile, simulator: SimulatorKind, belief: Model | None
) -> None:
    if file.cold_start and not simulator.can_stand_by:
        if isinstance(simulator, OwnPlant):
            raise InputError(
                f"'{file.name}' starts cold. {_why_no_stand_by(simulator)} Add that, or use "
                f"{term(simulator=FiniteVolumeSimulator.name)}."
            )
        raise InputError(
            f"'{file.name}' starts cold, which only {term(simulator=FiniteVolumeSimulator.name)} can. Use that."
        )
    sensors = [signal.stem for signal in model.layout.sensed]
    for number, fault in enumerate(file.conditions.faults, start=1):
        if fault.sensor not in sensors:
            raise InputError(
                f"'{file.name}': conditions.faults[{number}]: plant '{model.plant.name}' has no sensor "
                f"'{fault.sensor}'. Choose from {', '.join(sensors)}."
            )
    if belief and belief.layout is not model.layout:
        raise InputError(
            f"{term('model')}: '{belief.plant.name}' and plant '{model.plant.name}' must both have a "
            "cooling system, or neither."
        )


def _shortage_warning(case: Case, windows: list[Window], advice: str) -> str | None:
    """A warning if the simulator cannot stand by, and the windows with enough heat do not cover the scenario."""
    if case.simulator.can_stand_by or windows == [Window(0.0, case.scenario.duration_s)]:
        return None
    shortage_s = windows[0].end_s if windows and windows[0].start_s == 0 else 0.0
    return (
        f"'{case.scenario.name}' seems to have too little {need_of(case.model)} for the nominal mode from about "
        f"{shortage_s:g} s, where runs on the {case.simulator.name} simulator will trip or violate limits. {advice}"
    )


def _reference_windows(case: Case, windows: list[Window]) -> tuple[Window, ...]:
    """The windows that get an optimum of their own, in place of a bound. Each needs a steady state to start from."""
    if case.simulator.has_bound:
        return ()
    return tuple(
        window
        for window in windows
        if optimal_steady_state(
            case.model,
            case.scenario.exhaust_at(window.start_s),
            case.conditions.start_margin_K,
            case.scenario.surroundings_at(window.start_s),
        )
    )


def with_note(case: Case, note: str) -> Case:
    scenario = dataclasses.replace(case.scenario, notes=(*case.scenario.notes, note))
    return dataclasses.replace(case, scenario=scenario)


def with_fault_notes(case: Case, sample_times_s: Sequence[float]) -> Case:
    """Add a note for each sensor fault that changes no reading at one of these sample times."""
    for number, fault in enumerate(case.conditions.faults, start=1):
        for sample_s in sample_times_s:
            if not fault.is_active(case.scenario.sample_times(sample_s)[:-1]).any():
                case = with_note(
                    case,
                    f"conditions.faults[{number}] of '{case.family}' has no effect with a sample time of "
                    f"{sample_s:g} s: the run takes no sample from {fault.start_s:g} s to before {fault.end_s:g} s.",
                )
    return case


def surroundings_notes(model: Model, scenario: Scenario, file: ScenarioFile) -> list[str]:
    """Say what was assumed about the surroundings, and which of those that are given the plant ignores."""
    notes: list[str] = []
    if model.layout.surroundings:
        notes += scenario.cooling_notes
    elif scenario.cooling_limits or file.surroundings.vehicle_speed_m_s:
        notes.append(
            f"Plant '{model.plant.name}' has no cooling system, so it ignores the vehicle speed and cooling limits of "
            f"'{file.name}'. {term(plant='ethanol-cooled')} has one."
        )
    is_stated_constant = len(set(file.surroundings.ambient_temperature_K or ())) == 1
    if scenario.has_ambient and not is_stated_constant:
        notes.append(
            f"The evaporator loses heat to the mean ambient temperature of '{file.name}', which is "
            f"{scenario.mean_ambient_K:.1f} K."
        )
    return notes
