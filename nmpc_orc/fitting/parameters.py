"""The parameters that a fit may change, and the prior of each."""

import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

from nmpc_orc.plant.components.expander import MAX_VOLUME_RATIO
from nmpc_orc.plant.parameters import Plant
from nmpc_orc.support.errors import InputError, suggestion
from nmpc_orc.support.terms import term

MAX_LOG_FACTOR = math.log(30)
"""The bound on |log(value / start)|: no parameter moves by more than a factor of 30."""

_FACTOR_OF_TWO = math.log(2)
_FACTOR_OF_FOUR = math.log(4)

# These phrases name experiments. Each completes the sentence "To determine this parameter, log ...".
_PUMP_STEPS = "steps of the pump flow by about 10 %, held for 5 to 60 s"
_LOADS = "a wide range of exhaust flows"
_SPEEDS = "three or more speeds that span their range"
_SUPERHEATS = "superheats from the minimum to 60 K or more"
_HEAT_SENSORS = ("pressure_Pa", "outlet_temperature_K", "exhaust_outlet_temperature_K")
"""Each of these shows how much heat the wall takes from the exhaust."""


class ParameterPrior(NamedTuple):
    """What is known about a parameter before the data are seen. The prior is log-normal around its start value."""

    experiment: str
    """The experiment that determines it, for the advice that a fit gives."""
    required_measurement: str | None = None
    """It is free by default only if the logs have this measurement."""
    is_free_by_default: bool = True
    """If this is false, it is free only when the user names it."""
    log_deviation: float = _FACTOR_OF_TWO
    """The standard deviation of log(value / start)."""
    upper_bound: float = math.inf
    """The largest valid value, in the parameter's own unit."""
    lower_bound: float = 0.0
    """The smallest valid value."""
    lossless_end: int = 0
    """For a loss that a machine may not have: -1 if that vanishes as the parameter falls, and +1 if as it rises.
    Reaching that end of its range is no misfit."""
    shown_by: tuple[str, ...] = ("pressure_Pa",)
    """It can be known only if one of these is measured, and its `required_measurement` too. Without the pressure,
    neither the boiling point nor the machine's flow is known, and other parameters make up for a wrong guess."""

    def lacking(self, measured: Collection[str]) -> list[str]:
        """Return the measurements that it would need, beyond these, to be known."""
        needed = [] if set(self.shown_by) & set(measured) else list(self.shown_by[:1])
        required = self.required_measurement
        return needed + ([required] if required and required not in (*measured, *needed) else [])


PRIORS = {
    "evaporator.fluid_volume_m3": ParameterPrior(_PUMP_STEPS),
    "evaporator.wall_capacity_J_K": ParameterPrior(
        "steps of the exhaust flow or the bypass, held for a minute", shown_by=_HEAT_SENSORS
    ),
    "evaporator.liquid_conductance_W_K": ParameterPrior(f"{_LOADS}, and {_PUMP_STEPS}"),
    "evaporator.two_phase_conductance_W_K": ParameterPrior(f"{_LOADS}, and {_PUMP_STEPS}"),
    "evaporator.vapour_conductance_W_K": ParameterPrior(_SUPERHEATS),
    "evaporator.exhaust_conductance_W_K": ParameterPrior(
        f"{_LOADS}, with the exhaust's outlet temperature measured", shown_by=_HEAT_SENSORS
    ),
    "evaporator.exhaust_flow_exponent": ParameterPrior(
        _LOADS, log_deviation=0.2, upper_bound=1.0, shown_by=_HEAT_SENSORS
    ),
    "evaporator.exhaust_heat_capacity_J_kg_K": ParameterPrior(
        "the exhaust's outlet temperature", "exhaust_outlet_temperature_K", log_deviation=0.05
    ),
    "evaporator.ambient_conductance_W_K": ParameterPrior(
        "low loads, with the exhaust's outlet temperature measured"
    ),
    "turbine.nozzle_area_m2": ParameterPrior("the pressure"),
    "turbine.efficiency_factor": ParameterPrior("the turbine's power", "turbine_power_W"),
    "turbine.design_speed_rpm": ParameterPrior(
        "the power over the whole range of speed", "turbine_power_W", is_free_by_default=False
    ),
    "turbine.design_pressure_ratio": ParameterPrior(
        "the power over a wide range of pressure", "turbine_power_W", is_free_by_default=False
    ),
    "turbine.design_torque_N_m": ParameterPrior(
        "the power down to low loads", "turbine_power_W", is_free_by_default=False
    ),
    "expander.swept_volume_m3": ParameterPrior(f"the pressure at {_SPEEDS}"),
    "expander.leakage_area_m2": ParameterPrior(
        f"the pressure at {_SPEEDS}", log_deviation=_FACTOR_OF_FOUR, lossless_end=-1
    ),
    "expander.inlet_area_m2": ParameterPrior(
        "the pressure and the power up to the highest speed", is_free_by_default=False, lossless_end=+1
    ),
    "expander.outlet_area_m2": ParameterPrior(
        "the power up to the highest speed", "turbine_power_W", is_free_by_default=False, lossless_end=+1
    ),
    "expander.volume_ratio": ParameterPrior(
        "the power over a wide range of pressure",
        "turbine_power_W",
        is_free_by_default=False,
        upper_bound=MAX_VOLUME_RATIO,
        lower_bound=1.0,
    ),
    "expander.efficiency": ParameterPrior(
        "the expander's power", "turbine_power_W", log_deviation=0.2, upper_bound=1.0
    ),
    "expander.loss_torque_N_m": ParameterPrior(
        f"the power at {_SPEEDS}", "turbine_power_W", log_deviation=_FACTOR_OF_FOUR, lossless_end=-1
    ),
    "expander.loss_power_W": ParameterPrior(
        "the power down to low loads",
        "turbine_power_W",
        is_free_by_default=False,
        log_deviation=_FACTOR_OF_FOUR,
        lossless_end=-1,
    ),
    "cooling.condenser_conductance_W_K": ParameterPrior(
        "a condenser above its lowest pressure", "condenser_pressure_Pa"
    ),
    "cooling.condenser_capacity_J_K": ParameterPrior(_PUMP_STEPS, "condenser_pressure_Pa"),
    "cooling.coolant_capacity_J_K": ParameterPrior(
        "steps of the fan, held for minutes", "coolant_temperature_K"
    ),
    "cooling.radiator_conductance_W_K": ParameterPrior("a wide range of air flows", "coolant_temperature_K"),
    "cooling.radiator_flow_exponent": ParameterPrior(
        "a wide range of air flows",
        "coolant_temperature_K",
        is_free_by_default=False,
        log_deviation=0.2,
        upper_bound=1.0,
    ),
    "cooling.ram_air_kg_m": ParameterPrior("several vehicle speeds", "coolant_temperature_K"),
    "cooling.fan_air_flow_kg_s": ParameterPrior(
        "several fan speeds at a low vehicle speed", "coolant_temperature_K"
    ),
}
"""Every parameter that can be fitted, by its key in a plant file."""


class FreeParameter(NamedTuple):
    """A parameter that this fit changes, and its value in the starting plant."""

    key: str
    start: float
    prior: ParameterPrior
    lacking: tuple[str, ...] = ()
    """The measurements without which it cannot be known, and which the data do not have."""

    @property
    def log_range(self) -> tuple[float, float]:
        """The bounds on log(value / start). A small allowance keeps a start at a bound inside them."""
        prior = self.prior
        lowest = math.log(prior.lower_bound / self.start) - 1e-9 if prior.lower_bound else -math.inf
        highest = math.log(prior.upper_bound / self.start) + 1e-9
        return max(-MAX_LOG_FACTOR, lowest), min(MAX_LOG_FACTOR, highest)


def value_of(plant: Plant, key: str) -> float:
    """Return the value of a parameter of one of the plant's components, or 0 if the plant file leaves it out."""
    section, name = key.split(".")
    return getattr(getattr(plant, section), name) or 0.0


def free_parameters(
    plant: Plant, named: Sequence[str], measured: Collection[str], section: str = ""
) -> list[FreeParameter]:
    """Return the `named` parameters, or else the default ones for the signals that are `measured`.

    A name is a key, with or without its section. `section` restricts the choice to one component. A parameter that
    starts at 0 cannot be fitted, because the fit multiplies the start by a factor.
    """
    starts = {
        key: value_of(plant, key)
        for key in PRIORS
        if key.startswith(section) and getattr(plant, key.split(".")[0])
    }
    if not named:
        return [
            FreeParameter(key, start, PRIORS[key])
            for key, start in starts.items()
            if start
            and PRIORS[key].is_free_by_default
            and PRIORS[key].required_measurement in (None, *measured)
        ]
    spellings = {key.split(".")[1]: key for key in starts} | {key: key for key in starts}
    keys = []
    for name in named:
        if (key := spellings.get(name.removeprefix("plant."))) is None:
            raise InputError(f"{term('free')}: '{name}' cannot be fitted here. {suggestion(name, starts)}")
        if not starts[key]:
            raise InputError(
                f"{term('free')}: {key} starts at 0, or has no value. Give it a rough value with {term('overrides')}."
            )
        keys.append(key)
    return [FreeParameter(key, starts[key], PRIORS[key]) for key in dict.fromkeys(keys)]
