"""What the exhaust has done so far, and so what it may do next."""

import numpy as np

from nmpc_orc.codegen.algebra import (
    exp,
    expm1,
    maximum,
    minimum,
    sqrt,
    where,
)
from nmpc_orc.controllers.interface import Context
from nmpc_orc.plant.components.evaporator import EXHAUST_FLOW
from nmpc_orc.plant.signals import Exhaust

_UNREST_MEMORY_S, _MEAN_MEMORY_S = 80.0, 60.0
# Until it has seen some of the drive, a controller expects a lively one: this share of the reference flow a second.
_UNREST_AT_START_PER_S, _ACQUAINTANCE_S = 0.1, 20.0
# Of a truck's engine: its flow at full load over the evaporator's reference flow, the flow when coasting over
# that at full load, and the flow at idle over that when coasting.
_FULL_LOAD, _COASTING, _IDLE = 1.4, 0.28, 0.45
_PEAK_S, _TREND_S = 5.0, 2.0  # how long a peak of the flow lasts, and a rise: about a gear each


class ExhaustHistory:
    """Call `start`, and `update` once a sample."""

    def __init__(self, context: Context) -> None:
        self._step_s, model = context.sample_time_s, context.model
        self._reference = model.plant.evaporator.exhaust_reference_flow_kg_s
        self._noise = context.conditions.sensor(EXHAUST_FLOW).noise

    def start(self, first: Exhaust) -> None:
        self._now, self._age_s, self._rate, self._squared_rate = first, 0.0, 0.0, 0.0
        self._mean = self._lowest = self._highest = first.mass_flow_kg_s

    def update(self, now: Exhaust) -> None:
        flow, step_s = now.mass_flow_kg_s, self._step_s
        self._rate = (flow - self._now.mass_flow_kg_s) / step_s
        beyond_noise = self._rate**2 - 2 * (self._noise * flow / step_s) ** 2
        memory_s = minimum(self._age_s + _ACQUAINTANCE_S, _UNREST_MEMORY_S)
        self._squared_rate += (beyond_noise - self._squared_rate) * minimum(1, step_s / memory_s)
        self._mean += (flow - self._mean) * minimum(1, step_s / minimum(self._age_s + step_s, _MEAN_MEMORY_S))
        self._lowest, self._highest = minimum(self._lowest, flow), maximum(self._highest, flow)
        self._now, self._age_s = now, self._age_s + step_s

    @property
    def unrest_kg_s2(self) -> float:
        """The flow's recent RMS rate of change."""
        unknown = _UNREST_AT_START_PER_S * self._reference * exp(-self._age_s / _ACQUAINTANCE_S)
        return sqrt(maximum(self._squared_rate, 0) + unknown**2)

    def flows_within(self, time_s: float) -> tuple[float, float]:
        """How low and how high the flow gets if it changes at that rate for so long, within an engine's range.

        A rise that is under way goes on at its own rate if that is faster, as when a calm lull ends.
        """
        flow, reach = self._now.mass_flow_kg_s, time_s * self.unrest_kg_s2
        ceiling = maximum(1.05 * self._highest, _FULL_LOAD * self._reference)
        floor = minimum(self._lowest, _COASTING * ceiling, _IDLE * flow)
        return maximum(flow - reach, floor), minimum(flow + maximum(reach, time_s * self._rate), ceiling)

    def expected(self, lead_s: np.ndarray, wary_s: float = 0.0) -> Exhaust:
        """A peak fades to the recent mean. A lull is taken to last, since it is not safe to count on its end.

        Where too much heat is the danger, the peak is held for `wary_s` first, and a rise goes on for a moment.
        """
        flow, temperature = self._now
        flows = flow + maximum(flow - self._mean, 0) * expm1(-maximum(lead_s - wary_s, 0) / _PEAK_S)
        rising = minimum(flows - self._rate * _TREND_S * expm1(-lead_s / _TREND_S), self._highest)
        return Exhaust(where((wary_s > 0) * (self._rate > 0), rising, flows), temperature + 0 * lead_s)
