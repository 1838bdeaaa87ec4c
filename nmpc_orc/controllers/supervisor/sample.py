"""What the supervisor is told at each sample. A preview is condensed to a few numbers, so that it can be traced."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from nmpc_orc.controllers.interface import Context
from nmpc_orc.controllers.supervisor import start_decision
from nmpc_orc.plant.signals import Exhaust, Values
from nmpc_orc.scenarios.forecast import Forecast

_PREVIEW_POINTS = 32
"""The previewed exhaust is averaged over this many points in time."""
_ANNOUNCED_SAMPLES = 1.01
"""Limits are looked up this far ahead, which includes one that begins exactly at the next sample."""


class Sample(NamedTuple):
    """The supervisor's inputs at one sample."""

    readings: Values
    """The `accepted` readings of the `SensorMonitor`. One that is lost or rejected, and not estimated, is NaN."""
    inputs: Values
    """The command that was applied over the past sample."""
    is_engaged: float
    """Whether the turbine is engaged."""
    limits_W: Mapping[str, float]
    """The level of each timed limit, by the name of its column."""
    expected_exhaust: Exhaust
    """The previewed exhaust as the start decision averages it. It is not read without a preview."""
    is_blind: float = 0.0
    """Whether the `SensorMonitor` is blind."""

    def with_preview(self, preview: Forecast, context: Context) -> "Sample":
        """Add the expected exhaust, and lower each limit to the lowest that is announced up to the next sample."""
        # The leads count from when a command takes effect, whereas the turbine's permit acts at once.
        now_s = context.sample_time_s - context.reaction_s
        limits_W = {
            limit.column: float(
                preview.lowest_W(limit, now_s, now_s + _ANNOUNCED_SAMPLES * context.sample_time_s)
            )
            for limit in context.model.layout.timed_limits
        }
        flows, temperatures = preview.exhaust(
            np.linspace(0, start_decision.TUNING.preview_s, _PREVIEW_POINTS)
        )
        temperature_K = np.average(temperatures, weights=flows if flows.any() else None)
        return self._replace(limits_W=limits_W, expected_exhaust=Exhaust(flows.mean(), temperature_K))
