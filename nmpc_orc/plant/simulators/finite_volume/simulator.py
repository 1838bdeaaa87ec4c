"""The finite-volume simulator: integration from one switch of the turbine's protection to the next."""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np

from nmpc_orc.plant.fluid_fitting.condensing_fit import fitted_condensing
from nmpc_orc.plant.fluid_fitting.wide_fit import fitted_wide_fluid
from nmpc_orc.plant.model import Model, SteadyState
from nmpc_orc.plant.parameters import Plant
from nmpc_orc.plant.signals import Values, names_of
from nmpc_orc.plant.simulators.finite_volume import starts
from nmpc_orc.plant.simulators.finite_volume.evaporator import with_cells
from nmpc_orc.plant.simulators.finite_volume.tuning import INTEGRATION
from nmpc_orc.plant.simulators.finite_volume.turbine import SWITCH, ProtectedTurbine
from nmpc_orc.plant.simulators.integrator import ActuatorMotion, Integrator, Segment
from nmpc_orc.plant.simulators.simulator import Simulator
from nmpc_orc.support.errors import InputError

DEFAULT_CELLS = 20
"""With this many cells, steady power is within 1 % of that with three times as many."""
MIN_CELLS = 3


class _Step(NamedTuple):
    """The arguments of `advance`, for one step."""

    state: np.ndarray
    motion: ActuatorMotion
    times_s: np.ndarray
    disturbances: np.ndarray
    limits_W: np.ndarray

    def until(self, time_s: float) -> "_Step":
        """Return the part of this step that ends at the given time."""
        then = [np.interp(time_s, self.times_s, column) for column in self.disturbances.T]
        return self._replace(
            times_s=np.array([self.times_s[0], time_s]), disturbances=np.vstack([self.disturbances[0], then])
        )


def cell_model(plant: Plant, cells: int, stops_at_switch: bool = False) -> Model:
    """Return the plant's model with a finite-volume evaporator and a protected turbine."""
    evaporator = with_cells(cells)(**vars(plant.evaporator))
    turbine = ProtectedTurbine(**vars(plant.turbine), stops_at_switch=float(stops_at_switch))
    cell_plant = dataclasses.replace(plant, evaporator=evaporator, turbine=turbine)
    return Model(cell_plant, fitted_wide_fluid(plant), fitted_condensing(plant))


class FiniteVolumeSimulator(Simulator):
    """A hybrid simulator: the continuous plant, and the discrete state of the turbine's protection."""

    name = "finite-volume"
    has_exact_state = False
    has_bound = False
    can_stand_by = True

    def __init__(
        self, model: Model, cells: int = DEFAULT_CELLS, tolerance: float = INTEGRATION.tolerance
    ) -> None:
        if cells < MIN_CELLS:
            raise InputError(
                f"The finite-volume evaporator cannot have {cells} cells. Use {MIN_CELLS} or more."
            )
        super().__init__(cell_model(model.plant, cells), tolerance)
        # The first integrator ignores the protection's thresholds, and the second stops at them. They are separate
        # objects because `Integrator.advance` calls itself, and must not reach this class's `advance`.
        self._unswitched = Integrator(self.model, tolerance)
        self._until_switch = Integrator(cell_model(model.plant, cells, stops_at_switch=True), tolerance)
        self._engaged, self._trips = map(
            self.model.layout.State._fields.index, names_of(ProtectedTurbine.states)
        )

    def start(self, steady: SteadyState | None) -> tuple[np.ndarray, np.ndarray]:
        """Return the initial state and inputs. Raise `ComputationError` if no inputs give that superheat."""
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
        motion: ActuatorMotion,
        times_s: np.ndarray,
        disturbances: np.ndarray,
        limits_W: np.ndarray,
    ) -> Segment:
        """Integrate as `Integrator.advance` does, and switch the protection where a threshold is crossed.

        Each round integrates up to the next crossing, splits the step that contains it, and switches there.
        """
        if not self.turbine_permitted:
            return self._integrate(
                self._unswitched, self._disengaged(state), motion, times_s, disturbances, limits_W
            )
        states, totals = [], []
        so_far = np.zeros(len(self.model.layout.Totals._fields))  # the totals at the start of this round
        while True:
            if self._until_switch.event_values(state, motion.command, disturbances[0])[SWITCH] <= 0:
                state = self._switched(state)
            segment = self._integrate(self._until_switch, state, motion, times_s, disturbances, limits_W)
            states.append(segment.states)
            totals.append(so_far + segment.totals)
            if segment.trip is None or segment.trip.cause != SWITCH:
                return Segment(np.vstack(states), np.vstack(totals), segment.trip)

            if done := len(segment.states):
                state = segment.states[-1]
                so_far = totals[-1][-1]
                motion = motion.later(times_s[done] - times_s[0])
            times_s, disturbances, limits_W = times_s[done:], disturbances[done:], limits_W[done:]
            # Split the step at the switch: finish its first part here, and the rest in the next round.
            step = _Step(state, motion, times_s[:2], disturbances[:2], limits_W[:1])
            crosses, split_s = self._crossing(step, segment.trip.time_s)
            first = step.until(split_s)
            part = self._integrate(self._unswitched, *first)
            if part.trip:
                return Segment(np.vstack(states), np.vstack(totals), part.trip)
            state = self._switched(part.states[0]) if crosses else part.states[0]
            so_far = so_far + part.totals[0]
            motion = motion.later(split_s - times_s[0])
            times_s = np.append(split_s, times_s[1:])
            disturbances = np.vstack([first.disturbances[1], disturbances[1:]])

    def _crossing(self, step: _Step, estimate_s: float) -> tuple[bool, float]:
        """Date a crossing of the threshold by Brent's method, given the integrator's estimate of its time.

        The integrator does not control the error of that estimate, which can be a few hundredths of a second. The
        result is True and the crossing's time, or False and the time up to which there is no crossing.
        """
        from scipy.optimize import brentq

        @functools.cache
        def event_value(time_s: float) -> float:
            part = step.until(time_s)
            segment = self._integrate(self._unswitched, *part)
            if segment.trip:
                return np.inf  # The caller then meets the same trip, and ends there.
            return self._until_switch.event_values(
                segment.states[0], step.motion.command, part.disturbances[1]
            )[SWITCH]

        start_s, end_s = step.times_s
        latest_s = min(max(estimate_s, start_s) + INTEGRATION.look_ahead_s, end_s)
        if event_value(start_s) <= 0:
            return True, start_s
        if event_value(latest_s) > 0:
            return False, latest_s
        return True, brentq(event_value, start_s, latest_s, xtol=INTEGRATION.switch_tolerance_s)

    def _integrate(self, integrator: Integrator, state: np.ndarray, *stretch: Any) -> Segment:
        """Integrate, and keep the two discrete states free of the integrator's rounding."""
        segment = integrator.advance(state, *stretch)
        discrete = [self._engaged, self._trips]
        segment.states[:, discrete] = state[discrete]
        return segment

    def _switched(self, state: np.ndarray) -> np.ndarray:
        """Return the state after the protection has switched. Disengaging counts as a turbine trip."""
        state = state.copy()
        state[self._trips] += state[self._engaged]
        state[self._engaged] = 1 - state[self._engaged]
        return state

    def _disengaged(self, state: np.ndarray) -> np.ndarray:
        """Return the state with the turbine disengaged on purpose, which does not count as a turbine trip."""
        state = np.array(state, dtype=float)
        state[self._engaged] = 0
        return state
