"""All that a controller is given, and what it returns."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from nmpc_orc.plant.model import Model
from nmpc_orc.plant.parameters import Limits
from nmpc_orc.plant.signals import USUAL_SURROUNDINGS, Exhaust, Surroundings, Values
from nmpc_orc.scenarios.conditions import Conditions
from nmpc_orc.scenarios.forecast import Forecast, Preview


@dataclass(frozen=True)
class Context:
    """What a controller knows before a run. It knows nothing of the scenario."""

    model: Model
    """The controller's model of the plant, which may be wrong by the conditions' mismatch."""
    sample_time_s: float
    conditions: Conditions
    """The data sheet of sensors and actuators."""
    preview: Preview = Preview.NONE
    trusts_outputs: float = 0.0
    """If 1, the plant's outputs are not checked against how its model would move."""

    @property
    def limits(self) -> Limits:
        return self.model.plant.limits

    @property
    def reaction_s(self) -> float:
        """The longest that it takes from a change to the command that answers it taking effect."""
        return self.sample_time_s * (1 + self.conditions.computing_delay)


class Estimate(NamedTuple):
    """What an observer adds to the readings. `Observation` explains the fields."""

    state: Values
    model: Model
    superheat_K: float
    uncertainty: Values


@dataclass(frozen=True)
class Observation:
    """One sample. The readings have been checked. One that is lost or rejected is held at first, and then estimated."""

    time_s: float
    pressure_Pa: float
    outlet_temperature_K: float
    superheat_K: float
    turbine_power_W: float
    exhaust: Exhaust
    power_limit_W: float
    """The limit now in force; inf if there is none."""
    inputs: Values
    """The last command, as the plant accepted it."""
    state: Values
    """Exact or estimated, for the time that the command takes effect."""
    model: Model
    """The context's model, with the estimator's corrections."""
    uncertainty: Values
    """The standard deviation of each limited signal at that time. Zero for exact states."""
    forecast: Forecast
    """Leads count from the time that the command takes effect."""
    condenser_pressure_Pa: float = math.nan
    condenser_heat_W: float = math.nan
    coolant_temperature_K: float = math.nan
    """These three are NaN without a cooling system."""
    cooling_limit_W: float = math.inf
    surroundings: Surroundings = USUAL_SURROUNDINGS
    exhaust_outlet_temperature_K: float = math.nan
    samples: tuple[tuple[Values, Values], ...] = ()
    """The raw, unchecked readings since the last observation, NaN where lost, each with the last command at its time.
    It is empty with exact states."""
    usable_power_W: float = math.inf
    """The most turbine power that now counts as net power: the engine's on a crankshaft, and inf with a battery."""
    is_blind: bool = False
    """Whether too many sensors have failed to know the plant's state. Readings and estimate are then out of date."""
    is_turbine_engaged: bool = True
    """Only a controller that brings its own supervisor is asked while the turbine is not engaged."""


def observation_of(
    time_s: float,
    readings: Values,
    superheat_K: float,
    exhaust: Exhaust,
    surroundings: Surroundings,
    limits_W: Mapping[str, float],
    inputs: Values,
    estimate: Estimate,
    preview: Forecast | None = None,
    samples: tuple[tuple[Values, Values], ...] = (),
    is_blind: bool = False,
) -> Observation:
    """Assemble an observation. Without a preview, its forecast holds the present values.

    `limits_W` has each timed limit and any usable power, under the names of the observation's fields.
    """
    measured = (
        signal.name for signal in estimate.model.layout.measured if signal.name in Observation.__annotations__
    )
    return Observation(
        time_s=time_s,
        superheat_K=superheat_K,
        exhaust=exhaust,
        surroundings=surroundings,
        inputs=inputs,
        state=estimate.state,
        model=estimate.model,
        uncertainty=estimate.uncertainty,
        forecast=preview or Forecast(exhaust, surroundings, limits_W),
        samples=samples,
        is_blind=is_blind,
        is_turbine_engaged=True,
        **{name: getattr(readings, name) for name in measured},
        **limits_W,
    )


class Controller:
    """Subclass this and write `step`. The constructor's keyword arguments are the controller's parameters."""

    context: Context
    solver_failures: int = 0
    """Count here each step at which a solver failed; it is reported."""
    acts_when_blind: bool = False
    """Whether its commands are applied while `Observation.is_blind`. Otherwise safe commands take their place."""

    def reset(self, context: Context) -> None:
        """Prepare for a run. It is called before the first step, and after each stand-by or time of blindness."""
        self.context = context

    def step(self, observation: Observation) -> Values:
        """Return the `Inputs` to hold for the next sample. With a cooling system, the fan's speed may follow them."""
        raise NotImplementedError(f"{type(self).__name__} needs a method step(self, observation)")
