"""Building a case from a plant and a scenario."""

import dataclasses

from nmpc_orc.optimal.case import (
    Case,
    NoSteadyStateError,
    describe_first_stretch,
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
    def __init__(self, message: str, case: Case) -> None:
        super().__init__(message)
        self.case = case


def case_on(
    model: Model, file: ScenarioFile, scenario: Scenario, simulator: SimulatorKind, belief: Model | None
) -> tuple[Case, str | None]:
    """The case, with its start and its reference windows; and a warning if it seems to need a stand-by."""
    conditions, notes = file.conditions, [*scenario.notes, *cooling_notes(model, scenario, file)]
    if file.cold_start and not simulator.can_stand_by:
        raise InputError(
            f"'{file.name}' starts cold, which only {term(simulator=FiniteVolumeSimulator.name)} can. Use that."
        )
    case = Case(model, scenario, None, conditions, simulator, definition=file, belief=belief)
    if belief and belief.layout is not model.layout:
        raise InputError(
            f"{term('model')}: '{belief.plant.name}' and plant '{model.plant.name}' must both have a "
            "cooling system, or neither."
        )
    windows = heat_windows(model, scenario)
    advice = window_advice(model, windows, (file.log.start_s or 0.0) if file.log else None)
    try:
        start = None if file.cold_start else make_case(model, scenario, conditions).start
    except NoSteadyStateError as error:
        if not simulator.can_stand_by:
            raise CannotStartError(f"{error} {advice}", case) from None
        start = None
    if not file.cold_start and (start is None or start.exhaust != scenario.exhaust_at(0.0)):
        if start is None or simulator.can_stand_by:
            start, how = None, "cold"
        else:
            windows = heat_windows(model, scenario, start.exhaust)
            how = f"from that of {describe_first_stretch(scenario)}"
        notes.append(f"'{scenario.name}' has no steady state at 0 s, so it starts {how}.")
    warning = None
    if not simulator.can_stand_by and windows != [Window(0.0, scenario.duration_s)]:
        cold_s = windows[0].end_s if windows and windows[0].start_s == 0 else 0.0
        warning = (
            f"'{scenario.name}' seems to have too little {need_of(model)} for the nominal mode from about "
            f"{cold_s:g} s, "
            f"where runs on the {simulator.name} simulator will trip or violate limits. {advice}"
        )
    scenario = dataclasses.replace(with_limits_in_watts(model, scenario), notes=tuple(notes))
    references = tuple(
        window
        for window in ([] if simulator.has_bound else windows)
        if optimal_steady_state(
            model,
            scenario.exhaust_at(window.start_s),
            conditions.start_margin_K,
            scenario.surroundings_at(window.start_s),
        )
    )
    return dataclasses.replace(case, scenario=scenario, start=start, windows=references), warning


def with_note(case: Case, note: str) -> Case:
    scenario = dataclasses.replace(case.scenario, notes=(*case.scenario.notes, note))
    return dataclasses.replace(case, scenario=scenario)


def cooling_notes(model: Model, scenario: Scenario, file: ScenarioFile) -> tuple[str, ...]:
    if model.layout.surroundings:
        return scenario.cooling_notes
    if not (scenario.cooling_limits or file.surroundings.columns()):
        return ()
    return (
        f"Plant '{model.plant.name}' has no cooling system, so it ignores the surroundings and cooling limits of "
        f"'{file.name}'. {term(plant='ethanol-cooled')} has one.",
    )
