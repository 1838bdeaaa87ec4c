"""The controller as a control unit runs it: from sensor readings, through the Kalman filter and the NMPC, to commands.

It does what the closed loop does around an NMPC, in one step that can be traced.
"""

from enum import IntEnum
from typing import Any

import casadi as ca
import numpy as np

from nmpc_orc.codegen.algebra import all_finite, clip, entries, vector, where
from nmpc_orc.codegen.tracing import Method, Program, traced, when
from nmpc_orc.controllers.estimation.ekf import ExtendedKalmanFilter
from nmpc_orc.controllers.estimation.readings import readings_type, superheat_K
from nmpc_orc.controllers.interface import Observation, observation_of
from nmpc_orc.controllers.nmpc.controller import Command, Nmpc
from nmpc_orc.controllers.nmpc.grid_forecast import with_grid_forecast
from nmpc_orc.controllers.ports import IN_CONTROL, NO_LIMIT_W, TIME, last_commands, timed_limits
from nmpc_orc.plant.actuators import Actuators
from nmpc_orc.plant.layout import Layout
from nmpc_orc.plant.signals import Signal, Values, names_of

_OPTIONAL_READING = "exhaust_outlet_temperature_K"
"""The Kalman filter starts without this reading."""


class Status(IntEnum):
    """Where a step's commands come from. The C header has the same values."""

    SOLVED = 0
    """They are the NMPC's."""
    FALLBACK = 1
    """The solve failed, and they are the PI's."""
    HOLDING = 2
    """They are the last commands, since the controller is not in control or lacks readings."""


def given_signals(layout: Layout) -> list[Signal]:
    """Return the signals of a step's argument, in order. They are the fields of `orc_readings` in C."""
    return [
        TIME,
        *layout.measured,
        *layout.disturbances,
        *timed_limits(layout),
        *last_commands(layout),
        IN_CONTROL,
    ]


class EmbeddedController:
    """An NMPC with its Kalman filter. Its methods take a vector of the `given_signals`, and run on symbols only."""

    def __init__(self, nmpc: Nmpc) -> None:
        context = self._context = nmpc.context
        self._nmpc = nmpc
        self._filter = ExtendedKalmanFilter(context)
        self._max_move = Actuators(context.model, context.conditions.actuators).max_move(
            context.sample_time_s
        )

    def start(self, given: ca.SX) -> None:
        """Give the memory its shape. The filter really starts at the first `step` with complete readings."""
        named, readings, last = self._parts(given)
        self._filter.start(readings, last)
        self._nmpc.start(self._observation(named, last))
        self._is_estimating = 0.0
        self._was_in_control = 0.0
        self._pending = last

    def step(self, given: ca.SX) -> ca.SX:
        """Update the estimate, and run the NMPC if it is in control. Return the commands, and then the `Status`."""
        named, readings, last = self._parts(given)
        self._update_estimate(readings, last)

        nmpc = self._nmpc
        now = self._observation(named, last)
        in_control = self._is_estimating * (named[IN_CONTROL.name] != 0)
        when(in_control * (1 - self._was_in_control), nmpc, lambda: nmpc.start(now), None)
        commands, has_failed = when(in_control, nmpc, lambda: nmpc.act(now), Command(last, 0.0))
        self._was_in_control = in_control

        has_commands = in_control * all_finite(commands)
        source = where(has_failed, float(Status.FALLBACK), float(Status.SOLVED))
        status = where(has_commands, source, float(Status.HOLDING))
        return vector([where(has_commands, commands, last), status])

    def _update_estimate(self, readings: Values, last: ca.SX) -> None:
        """Advance the filter by one sample, or start it once the readings are complete."""
        estimator = self._filter
        # With a computing delay, the commands that acted over the past sample are those of one sample earlier.
        applied = self._pending if self._context.conditions.computing_delay else last
        applied = clip(applied, estimator.positions - self._max_move, estimator.positions + self._max_move)
        is_complete = all_finite(
            vector(
                [last, *(value for name, value in readings._asdict().items() if name != _OPTIONAL_READING)]
            )
        )
        when(self._is_estimating, estimator, lambda: estimator.update(readings, applied), None)
        when(
            (1 - self._is_estimating) * is_complete, estimator, lambda: estimator.start(readings, last), None
        )
        self._is_estimating = ca.logic_or(self._is_estimating, is_complete)
        self._pending = last

    def _parts(self, given: ca.SX) -> tuple[dict[str, Any], Values, ca.SX]:
        """Return all given values by name, the sensors' readings among them, and the last commands."""
        layout = self._context.model.layout
        named = dict(zip(names_of(given_signals(layout)), entries(given), strict=True))
        readings = readings_type(layout)
        last = vector(named[name] for name in names_of(last_commands(layout)))
        return named, readings(*(named[name] for name in readings._fields)), last

    def _observation(self, named: dict[str, Any], last: ca.SX) -> Observation:
        """Return what the NMPC sees: the filter's estimate, the last valid readings, and no preview."""
        context = self._context
        held = self._filter.held
        limits_W = {
            name: where(named[name] < NO_LIMIT_W, named[name], np.inf)
            for name in names_of(timed_limits(context.model.layout))
        }
        estimate = self._filter.estimate(last if context.conditions.computing_delay else None)
        seen = held, superheat_K(context.model, held), held.exhaust, held.surroundings, limits_W
        now = observation_of(named[TIME.name], *seen, context.model.layout.Inputs(*entries(last)), estimate)
        return with_grid_forecast(now, context, self._nmpc.horizon, None)


def embedded_program(nmpc: Nmpc) -> Program:
    """Trace the `EmbeddedController` around this NMPC."""
    size = len(given_signals(nmpc.context.model.layout))
    methods = {"start": Method(size, EmbeddedController.start), "step": Method(size, EmbeddedController.step)}
    return traced(EmbeddedController(nmpc), methods, nmpc.context.model.template.key)
