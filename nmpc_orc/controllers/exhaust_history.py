"""Running statistics of the exhaust's mass flow, and a forecast from them for a controller that has no preview.

Let m be the measured flow, h the sample time and r = (m - m_before) / h its rate. First-order filters keep

    mean                    the recent mean of m, and
    q = mean of r^2 - 2 (noise m / h)^2,    the recent mean square of r without the sensor's share.

The RMS rate of change is sigma = sqrt(q + prior^2), where the prior fades as the drive goes on. Within a time T, the
flow is assumed to stay in m -+ sigma T, cut to an engine's range. The back-offs cover that interval.

The forecast at the lead time t is a persistence forecast in which only peaks decay:

    m(t) = m - max(m - mean, 0) (1 - exp(-t / peak_time))

A low flow is assumed to last, because counting on its end could flood the evaporator.
"""

from dataclasses import dataclass

import numpy as np

from nmpc_orc.codegen.algebra import exp, expm1, maximum, minimum, sqrt, where
from nmpc_orc.controllers.interface import Context
from nmpc_orc.controllers.tuning import TuningConstants
from nmpc_orc.plant.components.evaporator import EXHAUST_FLOW
from nmpc_orc.plant.signals import Exhaust


@dataclass(frozen=True)
class HistoryTuning(TuningConstants):
    """The constants of the statistics and of the forecast. All are empirical, and describe a truck's engine."""

    rate_filter_s: float = 80.0
    """The time constant of the mean square rate. A longer one keeps the back-offs wide for longer after a transient."""
    mean_filter_s: float = 60.0
    """The time constant of the mean flow, to which a peak is expected to return."""
    prior_rate_per_s: float = 0.1
    """The RMS rate assumed at the start, as a share of the reference flow. It is high, since the drive is unknown."""
    prior_time_s: float = 20.0
    """The prior fades with this time constant. The filter of the rate also starts with it, to learn quickly."""
    subtracts_noise: bool = True
    """Whether the sensor's noise is taken out of the rate, so that it does not widen the back-offs."""
    extrapolates_rise: bool = True
    """Whether a rise that is faster than the RMS rate is assumed to go on, as it does when a calm stretch ends."""
    full_load_flow: float = 1.4
    """The flow at full load, over the evaporator's reference flow. No rise is assumed to go further."""
    above_highest_flow: float = 1.05
    """If the engine has shown a higher flow, the ceiling is this multiple of the highest one so far."""
    coasting_share: float = 0.28
    """The flow when coasting, over that at full load. A fall from a high flow is assumed to stop there."""
    idle_share: float = 0.45
    """The flow at idle, over that when coasting. A flow that is already low may still fall to this share of itself."""
    suspect_samples: int = 4
    """For this many samples, a flow below idle is not remembered. The checks of the readings need as long."""
    peak_time_s: float = 5.0
    """The time constant with which a peak decays. It is about the time spent in one gear."""
    trend_time_s: float = 2.0
    """While a peak is held, a rise is extrapolated for about this long."""
    recent_peak_s: float = 10.0
    """The time constant with which the recent peak is forgotten. It outlasts the dip of a gear shift."""
    return_time_s: float = 1.0
    """While a peak is held, the flow is expected to return to the recent peak with this time constant."""


TUNING = HistoryTuning()


class ExhaustHistory:
    """The statistics and the forecast. Call `start`, and then `update` once a sample."""

    def __init__(self, context: Context) -> None:
        self._tuning = TUNING
        self._is_delayed = context.conditions.computing_delay
        self._step_s = context.sample_time_s
        self._reference_kg_s = context.model.plant.evaporator.exhaust_reference_flow_kg_s
        self._noise = context.conditions.sensor(EXHAUST_FLOW).noise if TUNING.subtracts_noise else 0.0

    def start(self, first: Exhaust) -> None:
        self._now = first
        self._age_s = self._samples_below_idle = 0.0
        self._rate = self._mean_square_rate = 0.0
        self._mean = self._recent_peak = self._lowest = self._highest = first.mass_flow_kg_s

    def update(self, now: Exhaust) -> None:
        tuning, step_s = self._tuning, self._step_s
        flow = now.mass_flow_kg_s
        self._rate = (flow - self._now.mass_flow_kg_s) / step_s
        # The difference of two readings has twice the variance of one.
        square_rate = self._rate**2 - 2 * (self._noise * flow / step_s) ** 2
        rate_filter_s = minimum(self._age_s + tuning.prior_time_s, tuning.rate_filter_s)
        self._mean_square_rate += (square_rate - self._mean_square_rate) * minimum(1, step_s / rate_filter_s)
        mean_filter_s = minimum(self._age_s + step_s, tuning.mean_filter_s)
        self._mean += (flow - self._mean) * minimum(1, step_s / mean_filter_s)
        # The lowest flow is never forgotten. So one below idle, which may be a sensor's fault, has to last.
        idle_kg_s = tuning.idle_share * tuning.coasting_share * tuning.full_load_flow * self._reference_kg_s
        self._samples_below_idle = (flow < idle_kg_s) * (self._samples_below_idle + 1)
        has_lasted = self._samples_below_idle > tuning.suspect_samples
        self._lowest = minimum(self._lowest, where(has_lasted, flow, maximum(flow, idle_kg_s)))
        self._highest = maximum(self._highest, flow)
        forgotten = (self._recent_peak - flow) * minimum(1, step_s / tuning.recent_peak_s)
        self._recent_peak = maximum(flow, self._recent_peak - forgotten)
        self._now = now
        self._age_s = self._age_s + step_s

    @property
    def rms_rate_kg_s2(self) -> float:
        """The flow's recent RMS rate of change."""
        tuning = self._tuning
        prior = tuning.prior_rate_per_s * self._reference_kg_s * exp(-self._age_s / tuning.prior_time_s)
        return sqrt(maximum(self._mean_square_rate, 0) + prior**2)

    def flows_within(self, time_s: float) -> tuple[float, float]:
        """Return the lowest and the highest flow that are assumed possible within this time."""
        tuning, flow = self._tuning, self._now.mass_flow_kg_s
        change = time_s * self.rms_rate_kg_s2
        rise = maximum(change, time_s * self._rate) if tuning.extrapolates_rise else change
        ceiling = maximum(
            tuning.above_highest_flow * self._highest, tuning.full_load_flow * self._reference_kg_s
        )
        floor = minimum(self._lowest, tuning.coasting_share * ceiling, tuning.idle_share * flow)
        return maximum(flow - change, floor), minimum(flow + rise, ceiling)

    def expected(self, lead_s: np.ndarray, hold_s: float = 0.0) -> Exhaust:
        """Return the forecast at these lead times. The temperature is held.

        A positive `hold_s` is for when too much heat is the danger. A peak then lasts that long before it decays, and
        a flow that has just dipped is expected to come back for that long. Under a computing delay, a rise also goes on
        briefly, up to the highest flow so far. The command that answers it would otherwise come too late.
        """
        tuning = self._tuning
        flow, temperature = self._now
        decay = expm1(-maximum(lead_s - hold_s, 0) / tuning.peak_time_s)
        flows = flow + maximum(flow - self._mean, 0) * decay
        dip = (hold_s > 0) * (self._recent_peak - flow)
        returning = dip * -expm1(-lead_s / tuning.return_time_s) * (1 + decay)
        trend_s = tuning.trend_time_s
        rising = minimum(flows - self._rate * trend_s * expm1(-lead_s / trend_s), self._highest)
        rising = where(self._is_delayed * (hold_s > 0) * (self._rate > 0), rising, flows)
        return Exhaust(maximum(flows + returning, rising), temperature + 0 * lead_s)
