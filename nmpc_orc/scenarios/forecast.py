"""What a controller is told about the future."""

import itertools
from collections.abc import Mapping
from enum import StrEnum

import numpy as np

from nmpc_orc.plant.components.cooling import COOLING
from nmpc_orc.plant.components.machine import POWER
from nmpc_orc.plant.path_limits import PathLimit
from nmpc_orc.plant.signals import Exhaust, Surroundings
from nmpc_orc.scenarios.conditions import ForecastErrors
from nmpc_orc.scenarios.scenario import Scenario

_REFERENCE_LEAD_S = 30.0
"""The lead at which `ForecastErrors` states its standard deviations."""

Lead = np.ndarray | float
"""A time ahead of the present, in s."""


class Preview(StrEnum):
    NONE = "none"
    PERFECT = "perfect"
    NOISY = "noisy"


class Forecast:
    """The forecast without a preview, which holds the present exhaust, surroundings and limits constant.

    It has no access to the scenario.
    """

    is_exact = False
    announces_limits = False

    def __init__(self, exhaust: Exhaust, surroundings: Surroundings, limits_W: Mapping[str, float]) -> None:
        """`limits_W` has each timed limit and the usable power, under the names of the observation's fields."""
        self._exhaust = exhaust
        self._surroundings = surroundings
        self._limits_W = limits_W

    def exhaust(self, lead_s: np.ndarray) -> Exhaust:
        """The exhaust expected so many seconds from now."""
        return Exhaust(*(np.full(np.shape(lead_s), value) for value in self._exhaust))

    def surroundings(self, lead_s: np.ndarray) -> Surroundings:
        """The vehicle's speed and the ambient temperature expected so many seconds from now."""
        return Surroundings(*(np.full(np.shape(lead_s), value) for value in self._surroundings))

    def usable_power_W(self, lead_s: np.ndarray) -> np.ndarray:
        """The most turbine power that is expected to count as net power. It is infinite with a battery."""
        return np.full(np.shape(lead_s), self._limits_W.get("usable_power_W", np.inf))

    def lowest_limit_W(self, from_lead_s: Lead, to_lead_s: Lead) -> np.ndarray:
        """The lowest power limit expected in each period, or inf where there is none."""
        return self.lowest_W(POWER, from_lead_s, to_lead_s)

    def lowest_cooling_limit_W(self, from_lead_s: Lead, to_lead_s: Lead) -> np.ndarray:
        """The lowest limit on the condenser's heat expected in each period, or inf where there is none."""
        return self.lowest_W(COOLING, from_lead_s, to_lead_s)

    def lowest_W(self, kind: PathLimit, from_lead_s: Lead, to_lead_s: Lead) -> np.ndarray:
        """The lowest limit of this kind expected in each period, or inf where there is none."""
        return np.full(np.shape(from_lead_s), self._limits_W.get(kind.column, np.inf))


class PerfectForecast(Forecast):
    """The scenario's true future, as seen from `time_s`."""

    is_exact = True
    announces_limits = True

    def __init__(self, scenario: Scenario, time_s: float) -> None:
        self._scenario = scenario
        self._time_s = time_s

    def exhaust(self, lead_s: np.ndarray) -> Exhaust:
        return self._scenario.exhaust_at(self._time_s + np.asarray(lead_s))

    def surroundings(self, lead_s: np.ndarray) -> Surroundings:
        return self._scenario.surroundings_at(self._time_s + np.asarray(lead_s))

    def usable_power_W(self, lead_s: np.ndarray) -> np.ndarray:
        return self._scenario.usable_power_at(self._time_s + np.asarray(lead_s))

    def lowest_W(self, kind: PathLimit, from_lead_s: Lead, to_lead_s: Lead) -> np.ndarray:
        start_s, end_s = (self._time_s + np.asarray(lead_s) for lead_s in (from_lead_s, to_lead_s))
        return self._scenario.lowest_limit_W(start_s, end_s, kind)


class NoisyForecast(PerfectForecast):
    """The true future with errors in the exhaust. Limits, surroundings and the usable power are still exact."""

    is_exact = False

    def __init__(self, scenario: Scenario, time_s: float, errors: ForecastErrors, noise: np.ndarray) -> None:
        """`noise` has a row for the flow and one for the temperature, each from `correlated_noise`."""
        super().__init__(scenario, time_s)
        self._errors = errors
        self._noise = noise

    def exhaust(self, lead_s: np.ndarray) -> Exhaust:
        # The noise belongs to the time that is forecast. So successive forecasts of that time have the same error,
        # which shrinks as it comes nearer.
        true = super().exhaust(lead_s)
        growth = np.sqrt(np.maximum(lead_s, 0) / _REFERENCE_LEAD_S)
        seconds = np.arange(self._noise.shape[1])
        flow, temperature = (growth * np.interp(self._time_s + lead_s, seconds, row) for row in self._noise)
        return Exhaust(
            true.mass_flow_kg_s * np.maximum(1 + self._errors.relative_mass_flow * flow, 0),
            true.temperature_K + self._errors.temperature_K * temperature,
        )


def correlated_noise(rng: np.random.Generator, seconds: int, correlation_time_s: float) -> np.ndarray:
    """Sample a first-order Gauss-Markov process of unit variance, with one value a second.

    It is x[k] = a x[k-1] + sqrt(1 - a^2) w[k], with a = exp(-1 s / correlation time) and standard normal w.
    """
    decay = float(np.exp(-1 / correlation_time_s))
    gain = float(np.sqrt(1 - decay**2))
    white_noise = rng.standard_normal(seconds).tolist()
    return np.array(list(itertools.accumulate(white_noise, lambda last, white: decay * last + gain * white)))
