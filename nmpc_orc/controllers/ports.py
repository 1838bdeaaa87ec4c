"""An observation as named numbers, for controllers outside Python."""

import dataclasses
import math

from nmpc_orc.controllers.interface import Observation
from nmpc_orc.plant.components.evaporator import SUPERHEAT
from nmpc_orc.plant.layout import Layout
from nmpc_orc.plant.signals import Signal, names_of

NO_LIMIT_W = 1e9
"""This value stands for no limit, since generated code often cannot take infinity."""
TIME = Signal("time_s", "Time since the drive began", "s")
IN_CONTROL = Signal(
    "in_control", "1 while the controller's commands are applied, and 0 while it only watches"
)
USABLE_POWER = Signal(
    "usable_power_W", f"The most turbine power that counts; {NO_LIMIT_W:g} with a battery", "W"
)
TURBINE_ENGAGED = Signal("turbine_engaged", "1 while the turbine is engaged, and 0 while it is not")
ENGAGE_TURBINE = Signal(
    "engage_turbine", "1 to engage the turbine once its protection allows, and 0 to disengage it"
)
MODE = Signal("mode", "The supervisor's mode")
"""These three belong to a controller that brings its own supervisor."""
_WATCHED_SAMPLES = 30
"""With exact states, a controller's own estimator gets so many samples of the steady plant to settle."""


def timed_limits(layout: Layout) -> list[Signal]:
    """Return a signal for the level of each timed limit."""
    return [
        Signal(limit.column, f"The {limit.label}; {NO_LIMIT_W:g} for none", "W")
        for limit in layout.timed_limits
    ]


def last_commands(layout: Layout) -> list[Signal]:
    """Return a signal for the last command of each input."""
    return [
        dataclasses.replace(
            signal, name=f"last_{signal.name}", label=f"{signal.label}: the last command, as it was accepted"
        )
        for signal in layout.inputs
    ]


def named_numbers(now: Observation) -> dict[str, float]:
    """Return the observation's numbers by name, without the signals that the plant lacks."""
    layout = now.model.layout
    values = {
        name: getattr(now, name, math.nan) for name in names_of([TIME, *layout.measured, SUPERHEAT.signal])
    }
    disturbances = layout.disturbance_values(now.exhaust, now.surroundings)
    values |= zip(names_of(layout.disturbances), disturbances, strict=True)
    values |= {
        name: min(getattr(now, name), NO_LIMIT_W) for name in names_of([*timed_limits(layout), USABLE_POWER])
    }
    values |= zip(names_of(last_commands(layout)), now.inputs, strict=True)
    values[TURBINE_ENGAGED.name] = float(now.is_turbine_engaged)
    return {name: value for name, value in values.items() if not math.isnan(value)}


def raw_samples(now: Observation, sample_time_s: float, is_first: bool) -> list[dict[str, float]]:
    """Return each sample since the last step, for a controller with its own estimator. A lost reading is NaN.

    The controller is in control only at the last sample. With exact states, it first watches the steady plant.
    """
    present, commands = named_numbers(now), names_of(last_commands(now.model.layout))
    samples = [
        present | readings._asdict() | dict(zip(commands, last, strict=True))
        for readings, last in now.samples
    ] or [present] * (1 + is_first * _WATCHED_SAMPLES)
    return [
        sample | {TIME.name: now.time_s - before * sample_time_s, IN_CONTROL.name: float(before == 0)}
        for before, sample in zip(reversed(range(len(samples))), samples, strict=True)
    ]
