"""The description of the plant's signals that a result file holds, so that a report needs no model."""

import functools
import operator
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from nmpc_orc.plant.components.machine import POWER
from nmpc_orc.plant.layout import STANDARD, Layout
from nmpc_orc.plant.signals import Signal


@dataclass(frozen=True)
class Shown:
    """How reports show a signal: its label, its unit and its limits."""

    name: str
    """The signal's column in a trajectory."""
    label: str
    unit: str
    factor: float
    """The factor that converts the column's values to `unit`."""
    limits: list[str]
    """The dotted keys of the plant's parameters that limit it."""

    @property
    def title(self) -> str:
        return f"{self.label} ({self.unit})" if self.unit else self.label

    def levels(self, plant: Any) -> list[float]:
        """Return its limits in `unit`, from the plant's parameters as the result file holds them."""
        return [
            self.factor * functools.reduce(operator.getitem, key.split("."), plant) for key in self.limits
        ]


@dataclass(frozen=True)
class SignalKey:
    """The signals and constraints that a plant declares, as a result file stores them."""

    limit_labels: dict[str, str]
    """The label of each constraint, by its name."""
    limited: list[Shown]
    """The signals that have a constraint. Turbine power comes first."""
    inputs: list[Shown]
    disturbances: list[Shown]
    states: list[Shown]
    measured: list[Shown]
    limit_signals: dict[str, str] = field(default_factory=lambda: _limit_signals(STANDARD))
    """The name of each constraint's signal. A file that lacks this gets that of the standard plant."""
    machine: str = STANDARD.machine
    """What labels call the plant's machine."""


def signal_key(layout: Layout) -> SignalKey:
    """Describe a layout's signals and constraints for a result file."""
    limited = {limit.signal.name: limit.signal for limit in (POWER, *layout.path_limits)}.values()

    def describe(signals: Iterable[Signal]) -> list[Shown]:
        return [shown(layout, signal) for signal in signals]

    return SignalKey(
        limit_labels={limit.name: limit.label for limit in layout.path_limits},
        limited=describe(limited),
        inputs=describe(layout.inputs),
        disturbances=describe(layout.disturbances),
        states=describe(layout.states),
        measured=describe(layout.measured),
        limit_signals=_limit_signals(layout),
        machine=layout.machine,
    )


def _limit_signals(layout: Layout) -> dict[str, str]:
    return {limit.name: limit.signal.name for limit in layout.path_limits}


def shown(layout: Layout, signal: Signal) -> Shown:
    """Describe one signal. Its limits are those of its constraints and its range that are parameters of the plant."""
    keys = [*(limit.level for limit in layout.path_limits if limit.signal.name == signal.name), *signal.range]
    unit, factor = signal.shown_in or (signal.unit, 1)
    return Shown(signal.name, signal.label, unit, factor, [key for key in keys if isinstance(key, str)])
