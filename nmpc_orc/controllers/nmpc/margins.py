"""How far an NMPC stays from the limits, and how soon it must meet a new one."""

import math

import numpy as np

from nmpc_orc.controllers.interface import Context, Observation
from nmpc_orc.plant.path_limits import GRACE_S

_RAMP_K_S = 0.6
_MEMORY_S = 80.0
# Until it has seen some of the drive, a controller expects a lively one.
_UNREST_AT_START, _ACQUAINTANCE_S = 0.5, 20.0


class Margins:
    """Remembers the recent past; call `update` once a sample."""

    def __init__(self, context: Context, first: Observation) -> None:
        self._context = context
        self._now = self._first = first
        self._variance = 0.0
        self._limit_fell_s = first.time_s if math.isfinite(first.power_limit_W) else -math.inf

    def update(self, now: Observation) -> None:
        before, self._now = self._now, now
        surprise = self._heating_K_s(now) - self._heating_K_s(before)
        memory_s = min(now.time_s - self._first.time_s + _ACQUAINTANCE_S, _MEMORY_S)
        self._variance += (surprise**2 - self._variance) * min(1, self._context.sample_time_s / memory_s)
        if now.power_limit_W < before.power_limit_W and not now.forecast.announces_limits:
            self._limit_fell_s = now.time_s

    @property
    def unrest(self) -> float:
        """The recent RMS change from sample to sample in how fast the exhaust heats the wall, in K/s."""
        unknown = math.exp((self._first.time_s - self._now.time_s) / _ACQUAINTANCE_S)
        return math.hypot(math.sqrt(self._variance), _UNREST_AT_START * unknown)

    def reachable_back_off_K(self, lead_s: np.ndarray) -> np.ndarray:
        """Cutting the pump first lowers superheat, so a back-off that is not there yet is approached on a ramp."""
        spare_K = max(self._first.superheat_K - self._context.limits.min_superheat_K, 0)
        return spare_K + _RAMP_K_S * np.maximum(self._now.time_s - self._first.time_s + lead_s - 4, 0)

    def may_exceed_power_limit(self, lead_s: np.ndarray) -> np.ndarray:
        """A limit that came unannounced has to be met within the grace period, not at once."""
        context = self._context
        late_s = context.sample_time_s * (1 + context.conditions.computing_delay)
        return self._now.time_s + lead_s <= self._limit_fell_s + GRACE_S - late_s

    def _heating_K_s(self, at: Observation) -> float:
        evaporator = self._context.model.plant.evaporator
        boiling_K = self._now.outlet_temperature_K - self._now.superheat_K
        heat = (
            at.exhaust.mass_flow_kg_s
            * evaporator.exhaust_heat_capacity_J_kg_K
            * (at.exhaust.temperature_K - boiling_K)
        )
        return heat / evaporator.wall_capacity_J_K
