"""What goes into an exported controller's step, and what comes out. The C header and the FMU have these names."""

from enum import IntEnum

from nmpc_orc.controllers.ports import (
    ENGAGE_TURBINE,
    IN_CONTROL,
    MODE,
    TIME,
    TURBINE_ENGAGED,
    last_commands,
    timed_limits,
)
from nmpc_orc.controllers.supervisor.modes import Mode
from nmpc_orc.plant.layout import Layout
from nmpc_orc.plant.signals import Signal


class Status(IntEnum):
    """Where a step's commands come from. `STATUS_MEANINGS` explains each value."""

    SOLVED = 0
    FALLBACK = 1
    HOLDING = 2
    BLIND = 3
    SUPERVISING = 4


STATUS_MEANINGS = {
    Status.SOLVED: "The commands are the control law's.",
    Status.FALLBACK: "The NMPC's solve failed, and they are a PI's.",
    Status.HOLDING: "They are the last ones, since it is not in control, or its control law gave no number.",
    Status.BLIND: "They are the safe ones, since too many sensors have failed to know the plant's state.",
    Status.SUPERVISING: "They are the supervisor's, in stand-by or during a start.",
}
MODE_MEANINGS = {
    Mode.STORING: "Warm-up or stand-by. The pump and the turbine rest, and the exhaust heats the wall.",
    Mode.FILLING: "The pump runs, and the vapour goes round the turbine.",
    Mode.RUN_UP: "The turbine is engaged, and the supervisor draws the stored heat from the wall.",
    Mode.HANDOVER: "The control law's estimator settles.",
    Mode.POWER: "The control law acts. The supervisor corrects it only to keep a constraint.",
}
DIAGNOSTICS = (
    Signal("rejected_readings", "How many readings it has rejected so far, without those that were NAN"),
    Signal("is_blind", "1 while too many sensors have failed, also when it only watches, and else 0"),
)


def statuses(is_supervised: bool) -> list[Status]:
    """Return the statuses that a controller with or without the supervisor can have."""
    return [status for status in Status if is_supervised or status is not Status.SUPERVISING]


def given_signals(layout: Layout, is_supervised: bool) -> list[Signal]:
    """Return the signals of a step's argument, in order. They are the fields of `orc_readings` in C."""
    return [
        TIME,
        *layout.measured,
        *layout.disturbances,
        *timed_limits(layout),
        *last_commands(layout),
        IN_CONTROL,
        *[TURBINE_ENGAGED] * is_supervised,
    ]


def command_signals(layout: Layout, is_supervised: bool) -> list[Signal]:
    """Return the fields of `orc_commands` in C. A step's results are these, the `Status` and the `DIAGNOSTICS`."""
    return [*layout.inputs, *[ENGAGE_TURBINE, MODE] * is_supervised]
