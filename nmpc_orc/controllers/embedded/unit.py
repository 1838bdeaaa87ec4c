"""From sensor readings to commands: what the closed loop does around an NMPC, as one traced step."""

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
from nmpc_orc.controllers.nmpc.outlook import with_outlook
from nmpc_orc.controllers.ports import IN_CONTROL, NO_LIMIT_W, TIME, last_commands, timed_limits
from nmpc_orc.plant.actuators import Actuators
from nmpc_orc.plant.layout import Layout
from nmpc_orc.plant.signals import Signal, Values, names_of

_OPTIONAL = "exhaust_outlet_temperature_K"


class Status(IntEnum):
    SOLVED = 0
    FALLBACK = 1
    HOLDING = 2


def given_signals(layout: Layout) -> list[Signal]:
    return [
        TIME,
        *layout.measured,
        *layout.disturbances,
        *timed_limits(layout),
        *last_commands(layout),
        IN_CONTROL,
    ]


class Unit:
    """The first call of `step` with complete readings starts the estimator. `start` only shapes the memory."""

    def __init__(self, nmpc: Nmpc) -> None:
        context = self._context = nmpc.context
        self._nmpc, self._filter = nmpc, ExtendedKalmanFilter(context)
        self._reach = Actuators(context.model, context.conditions.actuators).reach(context.sample_time_s)

    def start(self, given: ca.SX) -> None:
        named, readings, last = self._parts(given)
        self._filter.start(readings, last)
        self._nmpc.start(self._observation(named, last))
        self._is_estimating, self._was_in_control, self._pending = 0.0, 0.0, last

    def step(self, given: ca.SX) -> ca.SX:
        """The commands, and the `Status`."""
        (named, readings, last), context, estimator = self._parts(given), self._context, self._filter
        applied = self._pending if context.conditions.computing_delay else last
        applied = clip(applied, estimator.positions - self._reach, estimator.positions + self._reach)
        is_complete = all_finite(
            vector([last, *(named[name] for name in readings._fields if name != _OPTIONAL)])
        )
        when(self._is_estimating, estimator, lambda: estimator.update(readings, applied), None)
        when(
            (1 - self._is_estimating) * is_complete, estimator, lambda: estimator.start(readings, last), None
        )
        self._is_estimating, self._pending = ca.logic_or(self._is_estimating, is_complete), last

        nmpc, now = self._nmpc, self._observation(named, last)
        in_control = self._is_estimating * (named[IN_CONTROL.name] != 0)
        when(in_control * (1 - self._was_in_control), nmpc, lambda: nmpc.start(now), None)
        commands, has_failed = when(in_control, nmpc, lambda: nmpc.act(now), Command(last, 0.0))
        self._was_in_control, is_sound = in_control, in_control * all_finite(commands)
        status = where(
            is_sound, where(has_failed, float(Status.FALLBACK), float(Status.SOLVED)), float(Status.HOLDING)
        )
        return vector([where(is_sound, commands, last), status])

    def _parts(self, given: ca.SX) -> tuple[dict[str, Any], Values, ca.SX]:
        layout = self._context.model.layout
        named, readings = (
            dict(zip(names_of(given_signals(layout)), entries(given), strict=True)),
            readings_type(layout),
        )
        last = vector(named[name] for name in names_of(last_commands(layout)))
        return named, readings(*(named[name] for name in readings._fields)), last

    def _observation(self, named: dict[str, Any], last: ca.SX) -> Observation:
        context, held = self._context, self._filter.held
        limits_W = {
            name: where(named[name] < NO_LIMIT_W, named[name], np.inf)
            for name in names_of(timed_limits(context.model.layout))
        }
        estimate = self._filter.estimate(last if context.conditions.computing_delay else None)
        seen = held, superheat_K(context.model, held), held.exhaust, held.surroundings, limits_W
        now = observation_of(named[TIME.name], *seen, context.model.layout.Inputs(*entries(last)), estimate)
        return with_outlook(now, context, self._nmpc.horizon, None)


def unit_program(nmpc: Nmpc) -> Program:
    size = len(given_signals(nmpc.context.model.layout))
    return traced(
        Unit(nmpc),
        {"start": Method(size, Unit.start), "step": Method(size, Unit.step)},
        nmpc.context.model.template.key,
    )
