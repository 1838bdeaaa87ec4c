"""The supervisor with each method traced into one CasADi call, which is faster than running its Python."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from nmpc_orc.codegen.algebra import entries, vector
from nmpc_orc.codegen.tracing import Method, Running, repeat, traced, when
from nmpc_orc.controllers.estimation.readings import readings_type
from nmpc_orc.controllers.estimation.wall_observer import WallObserver
from nmpc_orc.controllers.interface import Context
from nmpc_orc.controllers.supervisor.modes import Mode
from nmpc_orc.controllers.supervisor.sample import Sample
from nmpc_orc.controllers.supervisor.supervisor import Supervisor
from nmpc_orc.plant.layout import Layout
from nmpc_orc.plant.signals import Exhaust

_SETTLING_SAMPLES = 100
"""Before a warm start, the wall's observer watches the steady plant for this many samples."""


class WallEstimate(NamedTuple):
    """What the supervisor's observer says of the evaporator."""

    mean_wall_K: float
    hottest_wall_K: float
    fluid_mass_kg: float
    spare_heat_J: float


class TracedSupervisor:
    """A stand-in for `Supervisor`, which is started as it is made."""

    def __init__(self, context: Context, first: Sample) -> None:
        self._layout = layout = context.model.layout
        supervisor = Supervisor(context)
        self.lowest_power_limit_W = supervisor.power_limit.lowest_W
        self._running = Running(traced(supervisor, _methods(layout), context.model.template.key))
        self._running.start(self._flat(first))
        self.update(first)

    def update(self, sample: Sample) -> None:
        mode, *estimate = self._running("update", self._flat(sample)).tolist()
        self.mode = Mode(round(mode))
        self.estimate = WallEstimate(*estimate)

    def command(self, requested: np.ndarray) -> np.ndarray:
        return self._running("command", requested).copy()

    def _flat(self, sample: Sample) -> list[float]:
        limits_W = (sample.limits_W[limit.column] for limit in self._layout.timed_limits)
        return [
            *sample.readings,
            *sample.inputs,
            sample.is_engaged,
            *limits_W,
            *sample.expected_exhaust,
            sample.is_blind,
        ]


def start_settled(supervisor: Supervisor, first: Sample) -> None:
    """Start the supervisor. A plant whose turbine is engaged is taken to be steady, and the observer settles on it."""
    count = len(first.readings)

    def watch(wall: WallObserver, given: ca.SX) -> None:
        numbers = entries(given)
        wall.update(first.readings._make(numbers[:count]), first.inputs._make(numbers[count:]))

    supervisor.start(first)
    wall, steady = supervisor.wall, [*first.readings, *first.inputs]
    method = Method(len(steady), watch)
    when(first.is_engaged, wall, lambda: repeat(_SETTLING_SAMPLES, wall, method, vector(steady)), None)


def _methods(layout: Layout) -> dict[str, Method]:
    """Wrap the supervisor's methods so that each takes one vector and returns one, as tracing requires."""
    readings = readings_type(layout)

    def sample_of(given: ca.SX) -> Sample:
        numbers: Iterator[Any] = iter(entries(given))
        return Sample(
            readings(*itertools.islice(numbers, len(readings._fields))),
            layout.Inputs(*itertools.islice(numbers, len(layout.inputs))),
            next(numbers),
            {limit.column: next(numbers) for limit in layout.timed_limits},
            Exhaust(next(numbers), next(numbers)),
            next(numbers),
        )

    def update(supervisor: Supervisor, given: ca.SX) -> ca.SX:
        supervisor.update(sample_of(given))
        wall = supervisor.wall
        estimate = WallEstimate(
            wall.mean_wall_K, wall.hottest_wall_K, wall.fluid_mass_kg, supervisor.store.spare_J
        )
        return vector([supervisor.machine.mode, *estimate])

    size = len(readings._fields) + len(layout.inputs) + 2 + len(layout.timed_limits) + len(Exhaust._fields)
    return {
        "start": Method(size, lambda supervisor, given: start_settled(supervisor, sample_of(given))),
        "update": Method(size, update),
        "command": Method(
            len(layout.inputs),
            lambda supervisor, given: vector(supervisor.command(layout.Inputs(*entries(given)))),
        ),
    }
