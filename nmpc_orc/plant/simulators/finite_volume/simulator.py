"""The finite-volume simulator: integration from one switch of the turbine's protection to the next."""

import dataclasses
import functools
from typing import Any

import numpy as np

from nmpc_orc.numerics.rosenbrock import Rosenbrock
from nmpc_orc.plant.fluid_fitting.condensing_fit import fitted_condensing
from nmpc_orc.plant.fluid_fitting.expansion_fit import fitted_expansion
from nmpc_orc.plant.fluid_fitting.wide_fit import fitted_wide_fluid
from nmpc_orc.plant.model import Model, SteadyState
from nmpc_orc.plant.parameters import Plant
from nmpc_orc.plant.signals import Values, names_of
from nmpc_orc.plant.simulators.finite_volume import problem, starts
from nmpc_orc.plant.simulators.finite_volume.evaporator import with_cells
from nmpc_orc.plant.simulators.finite_volume.protection import (
    SWITCH,
    ProtectedMachine,
    check_bypass,
    protected,
)
from nmpc_orc.plant.simulators.finite_volume.tuning import INTEGRATION
from nmpc_orc.plant.simulators.integrator import ActuatorMotion, Integrator, Segment, Trip
from nmpc_orc.plant.simulators.simulator import Simulator
from nmpc_orc.support.cache import cached
from nmpc_orc.support.errors import InputError

DEFAULT_CELLS = 20
"""With this many cells, steady power is within 1 % of that with three times as many."""
MIN_CELLS = 3


def cell_model(plant: Plant, cells: int, stops_at_switch: bool = False) -> Model:
    """Return the plant's model with a finite-volume evaporator and a protected machine."""
    evaporator = with_cells(cells)(**vars(plant.evaporator))
    kind: Any = type(plant.machine)
    machine = protected(kind)(**vars(plant.machine), stops_at_switch=float(stops_at_switch))
    cell_plant = dataclasses.replace(plant, evaporator=evaporator, **{machine.table: machine})
    return Model(cell_plant, fitted_wide_fluid(plant), fitted_condensing(plant), fitted_expansion(plant))


class FiniteVolumeSimulator(Simulator):
    """A hybrid simulator: the continuous plant, and the discrete state of the turbine's protection."""

    name = "finite-volume"
    has_exact_state = False
    has_bound = False
    has_plan = True
    can_stand_by = True

    def __init__(
        self, model: Model, cells: int = DEFAULT_CELLS, tolerance: float = INTEGRATION.tolerance
    ) -> None:
        """Make the simulator for a moving-boundary model's plant. `IntegrationTuning` explains the tolerance."""
        if cells < MIN_CELLS:
            raise InputError(
                f"The finite-volume evaporator cannot have {cells} cells. Use {MIN_CELLS} or more."
            )
        super().__init__(cell_model(model.plant, cells), tolerance)
        check_bypass(model.plant, self.model.fluid)
        # This model has one more event function: the distance to the protection's next switch.
        self._until_switch = Integrator(cell_model(model.plant, cells, stops_at_switch=True))
        self._no_totals = np.zeros(len(self.model.layout.Totals._fields))
        self._engaged, self._trips = map(
            self.model.layout.State._fields.index, names_of(ProtectedMachine.states)
        )

    @functools.cached_property
    def _rosenbrock(self) -> Rosenbrock:
        """The integrator. It is made on first use, so that a steady state alone compiles nothing for it."""
        # The totals follow from the states, so they have no tolerance of their own.
        absolute = np.append(self._tolerance * self._scale, self._no_totals + np.inf)
        return Rosenbrock(
            problem.plant_step(self.model.template),
            absolute,
            self._tolerance,
            INTEGRATION.first_step_s,
            INTEGRATION.switch_tolerance_s,
        )

    def start(self, steady: SteadyState | None, cold_K: float | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Return the initial state and inputs. Raise `ComputationError` if no inputs give that superheat."""
        model = self.model.at_ambient(cold_K)

        def find() -> tuple[np.ndarray, np.ndarray]:
            state, inputs = starts.steady_state(model, steady) if steady else starts.cold_state(model)
            return np.array(state, dtype=float), np.array(inputs, dtype=float)

        # The search takes about as long as a whole drive, and all runs and plans of a case start alike.
        return cached("starts", (model.key, steady), find)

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
        """Do what `Integrator.advance` does, and switch the protection where a threshold is crossed.

        Each round integrates up to the next crossing, and switches there.
        """
        watcher = self._until_switch if self.turbine_permitted else self
        if not self.turbine_permitted:
            state = self._disengaged(state)
        elif watcher.event_values(state, motion.command, disturbances[0])[SWITCH] <= 0:
            state = self._switched(state)
        size = len(state)
        elapsed_s = times_s - times_s[0]
        inputs = problem.interval_inputs(elapsed_s, disturbances, limits_W)
        constants = problem.constants(watcher.model, motion)
        start = np.concatenate([state, self._no_totals])
        rows, stop = self._rosenbrock.integrate(start, elapsed_s, inputs, constants)
        trip = None
        while stop and not trip:
            done = len(rows)
            then = [np.interp(stop.time, elapsed_s, column) for column in disturbances.T]
            values = watcher.event_values(stop.state[:size], motion.positions(stop.time), np.array(then))
            if not stop.is_event:
                values.pop(SWITCH)
            cause = min(values, key=values.__getitem__)
            if cause == SWITCH:
                rest_s = np.append(stop.time, elapsed_s[done + 1 :])
                more, stop = self._rosenbrock.integrate(
                    self._switched(stop.state), rest_s, inputs[done:], constants
                )
                rows = np.vstack([rows, more])
            else:
                time_s = float(times_s[0] + stop.time)
                trip = Trip(time_s, cause) if stop.is_event else Trip.of_failure(time_s, cause)
        return Segment(rows[:, :size], rows[:, size:], trip)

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
