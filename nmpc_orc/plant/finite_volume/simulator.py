"""The finite-volume simulator: integration from one switch of the turbine's protection to the next."""

import numpy as np

from nmpc_orc.plant.finite_volume import starts
from nmpc_orc.plant.finite_volume.dynamics import finite_volume_dynamics
from nmpc_orc.plant.finite_volume.property_fit import fitted_wide_fluid
from nmpc_orc.plant.finite_volume.protection import SWITCH, disengaged, switched
from nmpc_orc.plant.finite_volume.state import ENGAGED, TRIPS
from nmpc_orc.plant.model import Model
from nmpc_orc.plant.simulator import Drive, Segment, Simulator, Totals
from nmpc_orc.plant.variables import Exhaust, Inputs, Outputs
from nmpc_orc.support.errors import InputError

DEFAULT_CELLS = 20
MIN_CELLS = 3


class FiniteVolumeSimulator(Simulator):
    def __init__(self, model: Model, cells: int = DEFAULT_CELLS) -> None:
        if cells < MIN_CELLS:
            raise InputError(
                f"The finite-volume evaporator cannot have {cells} cells. Use {MIN_CELLS} or more."
            )
        self.model, self.cells = model, cells
        self.fluid = fitted_wide_fluid(model.plant)
        self.turbine_permitted = True
        """While False the turbine is disengaged, which counts as no trip."""
        super().__init__(finite_volume_dynamics(model, self.fluid, cells, stops_at_switch=True))
        # Separate simulators, since `Simulator.advance` calls itself to get past an integrator failure.
        self._until_switch = Simulator(self.dynamics)
        self._unswitched = Simulator(finite_volume_dynamics(model, self.fluid, cells, stops_at_switch=False))

    def cold_state(self) -> np.ndarray:
        """At ambient temperature, full of liquid, and disengaged."""
        return np.array(starts.cold_state(self.model.plant, self.fluid, self.cells).flat(), dtype=float)

    def steady_state(
        self, steady_inputs: Inputs, exhaust: Exhaust, superheat_K: float
    ) -> tuple[np.ndarray, Inputs]:
        """An engaged steady state, with the pump or else the valve trimmed to give the superheat.

        Raises `ComputationError` if there is none within the actuators' ranges.
        """
        inputs, exhaust = Inputs(*map(float, steady_inputs)), Exhaust(*map(float, exhaust))
        state, inputs = starts.steady_state(
            self.model.plant, self.fluid, self.cells, inputs, exhaust, superheat_K
        )
        return np.array(state.flat(), dtype=float), inputs

    def outputs(self, state: np.ndarray, inputs: np.ndarray, exhaust: object) -> Outputs:
        return super().outputs(state if self.turbine_permitted else disengaged(state), inputs, exhaust)

    def advance(
        self, state: np.ndarray, drive: Drive, times_s: np.ndarray, exhaust: np.ndarray, limits_W: np.ndarray
    ) -> Segment:
        """As `Simulator.advance`. The protection switches at the very crossing, also inside a step."""
        if not self.turbine_permitted:
            return _integrate(self._unswitched, disengaged(state), drive, times_s, exhaust, limits_W)
        states, totals, so_far = [], [], np.zeros(len(Totals._fields))
        while True:
            if self._is_due_to_switch(state, drive, exhaust[0]):
                state = switched(state)
            segment = _integrate(self._until_switch, state, drive, times_s, exhaust, limits_W)
            states.append(segment.states)
            totals.append(so_far + segment.totals)
            if segment.trip is None or segment.trip.cause != SWITCH:
                return Segment(np.vstack(states), np.vstack(totals), segment.trip)

            if done := len(segment.states):
                state, so_far, drive = (
                    segment.states[-1],
                    totals[-1][-1],
                    _later(drive, times_s[done] - times_s[0]),
                )
            times_s, exhaust, limits_W = times_s[done:], exhaust[done:], limits_W[done:]
            # Split the step at the switch: finish its first part here, and the rest in the next round.
            switch_s = np.clip(segment.trip.time_s, times_s[0], times_s[1])
            at_switch = [np.interp(switch_s, times_s, column) for column in exhaust.T]
            part_s, part_exhaust = np.array([times_s[0], switch_s]), np.vstack([exhaust[0], at_switch])
            part = _integrate(self._unswitched, state, drive, part_s, part_exhaust, limits_W[:1])
            if part.trip:
                return Segment(np.vstack(states), np.vstack(totals), part.trip)
            state, so_far = switched(part.states[0]), so_far + part.totals[0]
            drive = _later(drive, switch_s - times_s[0])
            times_s, exhaust = np.append(switch_s, times_s[1:]), np.vstack([at_switch, exhaust[1:]])

    def _is_due_to_switch(self, state: np.ndarray, drive: Drive, exhaust: np.ndarray) -> bool:
        margins = self._observe(i0=state, i1=drive.command, i2=exhaust)["o2"]
        return bool(margins[self.dynamics.trip_causes.index(SWITCH)] <= 0)


def _integrate(
    simulator: Simulator,
    state: np.ndarray,
    drive: Drive,
    times_s: np.ndarray,
    exhaust: np.ndarray,
    limits_W: np.ndarray,
) -> Segment:
    segment = simulator.advance(state, drive, times_s, exhaust, limits_W)
    segment.states[:, [ENGAGED, TRIPS]] = state[[ENGAGED, TRIPS]]  # free of the integrator's rounding
    return segment


def _later(drive: Drive, elapsed_s: float) -> Drive:
    return drive._replace(start=drive.positions(np.array([elapsed_s]))[0])
