"""What a control unit is told beside its sensors' readings: the time, the limits and the last commands.

Any of these may arrive as any number. The readings themselves are checked by the `SensorMonitor`.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from nmpc_orc.codegen.algebra import clip, is_finite, maximum, minimum, vector, where
from nmpc_orc.controllers.interface import Context
from nmpc_orc.controllers.ports import NO_LIMIT_W, TIME, last_commands, timed_limits
from nmpc_orc.controllers.safe_inputs import within_range
from nmpc_orc.controllers.tuning import TuningConstants
from nmpc_orc.plant.actuators import Actuators
from nmpc_orc.plant.signals import names_of


@dataclass(frozen=True)
class GivenTuning(TuningConstants):
    largest_command_ratio: float = 1.1
    """A last command above this multiple of its upper bound is a fault, such as a wrong unit. A smaller excess is put
    down to rounding on the way. A command below its lower bound can be true, since a machine may stand still.
    It is a fault only if the controller was in control, and had asked for more."""


TUNING = GivenTuning()


class GivenValues:
    """The values with each senseless one replaced, and the actuators' motion that follows. It can be traced.

    Attributes:
        time_s: The time. If that is not finite, the clock runs on by itself.
        limits_W: Each timed limit by its name, with inf for none. A limit that is NaN stays as it was, and a negative
            one counts as 0.
        last: The last commands. A senseless one is replaced by the one that was remembered.
        applied: The commands that acted over the past sample, after the computing delay and the rate limits.
        positions: The actuators' positions at the end of that sample.
    """

    def __init__(self, context: Context) -> None:
        self._tuning = TUNING
        self._context = context
        actuators = Actuators(context.model, context.conditions.actuators)
        self._max_move = actuators.max_move(context.sample_time_s)
        self._remaining = actuators.remaining(context.sample_time_s)

    def start(self) -> None:
        """Forget the past. Until a command is known, the safe one stands in for it."""
        model = self._context.model
        self.time_s = -self._context.sample_time_s
        self.limits_W = dict.fromkeys(names_of(timed_limits(model.layout)), math.inf)
        safe = within_range(model, vector([math.nan] * len(model.layout.inputs)))
        self.last = self.applied = self.positions = self._remembered = safe
        self._lowest = minimum(vector(model.input_range[0]), 0.0)
        self._has_past = 0.0

    def update(self, named: Mapping[str, Any]) -> None:
        """Take in one sample's values by their names."""
        context, layout = self._context, self._context.model.layout
        time_s = named[TIME.name]
        self.time_s = where(is_finite(time_s), time_s, self.time_s + context.sample_time_s)
        self.limits_W = {
            name: where(
                named[name] < NO_LIMIT_W,
                maximum(named[name], 0.0),
                where(named[name] >= NO_LIMIT_W, math.inf, before_W),
            )
            for name, before_W in self.limits_W.items()
        }

        told = vector(named[name] for name in names_of(last_commands(layout)))
        high = vector(context.model.input_range[1])
        is_plausible = (told >= self._lowest) * (told <= self._tuning.largest_command_ratio * high)
        last = where(is_plausible, minimum(told, high), self._remembered)
        # With a computing delay, the commands that acted over the past sample are those of one sample earlier.
        acting = where(self._has_past * context.conditions.computing_delay, self.last, last)
        before = where(self._has_past, self.positions, last)
        self.applied = clip(acting, before - self._max_move, before + self._max_move)
        self.positions = self.applied + (before - self.applied) * self._remaining
        self.last = last
        self._has_past = 1.0

    def remember(self, commands: Any, in_control: Any) -> None:
        """Keep this sample's commands, in case the next sample's last commands are senseless."""
        self._remembered = commands
        low = vector(self._context.model.input_range[0])
        lowest = minimum(low, commands, self.last)
        tolerance = (self._tuning.largest_command_ratio - 1) * abs(lowest)
        self._lowest = where(in_control, lowest - tolerance, minimum(low, 0.0))
