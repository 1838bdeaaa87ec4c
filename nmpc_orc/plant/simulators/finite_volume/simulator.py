"""The finite-volume simulator: integration from one switch of the turbine's protection to the next."""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np

from nmpc_orc.plant.fluids.condensing_fit import fitted_condensing
from nmpc_orc.plant.fluids.wide_fit import fitted_wide_fluid
from nmpc_orc.plant.model import Model, SteadyState
from nmpc_orc.plant.parameters import Plant
from nmpc_orc.plant.signals import Values, names_of
from nmpc_orc.plant.simulators.finite_volume import starts
from nmpc_orc.plant.simulators.finite_volume.evaporator import with_cells
from nmpc_orc.plant.simulators.finite_volume.turbine import SWITCH, ProtectedTurbine
from nmpc_orc.plant.simulators.integrator import Drive, Integrator, Segment
from nmpc_orc.plant.simulators.simulator import Simulator
from nmpc_orc.support.errors import InputError

DEFAULT_CELLS = 20
MIN_CELLS = 3
TOLERANCE = 1e-6
_LOOK_AHEAD_S = 0.01
_SWITCH_TOLERANCE_S = 1e-4


class _Step(NamedTuple):
    """The arguments of `advance`, for one step."""

    state: np.ndarray
    drive: Drive
    times_s: np.ndarray
    disturbances: np.ndarray
    limits_W: np.ndarray

    def until(self, time_s: float) -> "_Step":
        then = [np.interp(time_s, self.times_s, column) for column in self.disturbances.T]
        return self._replace(
            times_s=np.array([self.times_s[0], time_s]), disturbances=np.vstack([self.disturbances[0], then])
        )


def cell_model(plant: Plant, cells: int, stops_at_switch: bool = False) -> Model:
    """The plant with other equations for its evaporator and its turbine."""
    evaporator = with_cells(cells)(**vars(plant.evaporator))
    turbine = ProtectedTurbine(**vars(plant.turbine), stops_at_switch=float(stops_at_switch))
    celled = dataclasses.replace(plant, evaporator=evaporator, turbine=turbine)
    return Model(celled, fitted_wide_fluid(plant), fitted_condensing(plant))


class FiniteVolumeSimulator(Simulator):
    name = "finite-volume"
    has_exact_state, has_bound, can_stand_by = False, False, True

    def __init__(self, model: Model, cells: int = DEFAULT_CELLS, tolerance: float = TOLERANCE) -> None:
        if cells < MIN_CELLS:
            raise InputError(
                f"The finite-volume evaporator cannot have {cells} cells. Use {MIN_CELLS} or more."
            )
        super().__init__(cell_model(model.plant, cells), tolerance)
        # Separate integrators, since `Integrator.advance` calls itself to get past a failure.
        self._unswitched = Integrator(self.model, tolerance)
        self._until_switch = Integrator(cell_model(model.plant, cells, stops_at_switch=True), tolerance)
        self._engaged, self._trips = map(
            self.model.layout.State._fields.index, names_of(ProtectedTurbine.states)
        )

    def start(self, steady: SteadyState | None) -> tuple[np.ndarray, np.ndarray]:
        """Raises `ComputationError` if no inputs within their ranges give the steady state's superheat."""
        state, inputs = (
            starts.cold_state(self.model) if steady is None else starts.steady_state(self.model, steady)
        )
        return np.array(state, dtype=float), np.array(inputs, dtype=float)

    def is_engaged(self, state: np.ndarray) -> bool:
        return bool(state[self._engaged])

    def outputs(self, state: np.ndarray, inputs: np.ndarray, disturbances: object) -> Values:
        return super().outputs(
            state if self.turbine_permitted else self._disengaged(state), inputs, disturbances
        )

    def advance(
        self,
        state: np.ndarray,
        drive: Drive,
        times_s: np.ndarray,
        disturbances: np.ndarray,
        limits_W: np.ndarray,
    ) -> Segment:
        """As `Integrator.advance`. The protection switches at the very crossing, also inside a step."""
        if not self.turbine_permitted:
            return self._integrate(
                self._unswitched, self._disengaged(state), drive, times_s, disturbances, limits_W
            )
        states, totals, so_far = [], [], np.zeros(len(self.model.layout.Totals._fields))
        while True:
            if self._until_switch.event_values(state, drive.command, disturbances[0])[SWITCH] <= 0:
                state = self._switched(state)
            segment = self._integrate(self._until_switch, state, drive, times_s, disturbances, limits_W)
            states.append(segment.states)
            totals.append(so_far + segment.totals)
            if segment.trip is None or segment.trip.cause != SWITCH:
                return Segment(np.vstack(states), np.vstack(totals), segment.trip)

            if done := len(segment.states):
                state, so_far, drive = (
                    segment.states[-1],
                    totals[-1][-1],
                    drive.later(times_s[done] - times_s[0]),
                )
            times_s, disturbances, limits_W = times_s[done:], disturbances[done:], limits_W[done:]
            # Split the step at the switch: finish its first part here, and the rest in the next round.
            step = _Step(state, drive, times_s[:2], disturbances[:2], limits_W[:1])
            crosses, split_s = self._crossing(step, segment.trip.time_s)
            first = step.until(split_s)
            part = self._integrate(self._unswitched, *first)
            if part.trip:
                return Segment(np.vstack(states), np.vstack(totals), part.trip)
            state = self._switched(part.states[0]) if crosses else part.states[0]
            so_far, drive = so_far + part.totals[0], drive.later(split_s - times_s[0])
            times_s, disturbances = (
                np.append(split_s, times_s[1:]),
                np.vstack([first.disturbances[1], disturbances[1:]]),
            )

    def _crossing(self, step: _Step, estimate_s: float) -> tuple[bool, float]:
        """Whether the threshold is crossed by just after the estimate, and when; if not, the time looked up to.

        The integrator does not control the error of its estimate, which can be a few hundredths of a second.
        """
        from scipy.optimize import brentq

        @functools.cache
        def margin(time_s: float) -> float:
            part = step.until(time_s)
            segment = self._integrate(self._unswitched, *part)
            if segment.trip:
                return np.inf  # the caller meets that trip, and ends there
            return self._until_switch.event_values(
                segment.states[0], step.drive.command, part.disturbances[1]
            )[SWITCH]

        start_s, end_s = step.times_s
        latest_s = min(max(estimate_s, start_s) + _LOOK_AHEAD_S, end_s)
        if margin(start_s) <= 0:
            return True, start_s
        if margin(latest_s) > 0:
            return False, latest_s
        return True, brentq(margin, start_s, latest_s, xtol=_SWITCH_TOLERANCE_S)

    def _integrate(self, integrator: Integrator, state: np.ndarray, *stretch: Any) -> Segment:
        segment, counters = integrator.advance(state, *stretch), [self._engaged, self._trips]
        segment.states[:, counters] = state[counters]  # free of the integrator's rounding
        return segment

    def _switched(self, state: np.ndarray) -> np.ndarray:
        """After the protection has acted. Disengaging counts as a trip."""
        state = state.copy()
        state[self._trips] += state[self._engaged]
        state[self._engaged] = 1 - state[self._engaged]
        return state

    def _disengaged(self, state: np.ndarray) -> np.ndarray:
        """With the turbine taken out on purpose, which is no trip."""
        state = np.array(state, dtype=float)
        state[self._engaged] = 0
        return state
