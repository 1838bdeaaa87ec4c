"""Which parameters a fit moves, and what is expected of each before the data are seen."""

import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

from nmpc_orc.plant.parameters import Plant
from nmpc_orc.support.errors import InputError, suggestion
from nmpc_orc.support.terms import term

NOZZLE, EFFICIENCY = "turbine.nozzle_area_m2", "turbine.efficiency_factor"
FARTHEST = math.log(30)
"""No parameter moves further from its start than this logarithm of a factor."""

_WIDE = math.log(2)
_PUMP_STEPS, _LOADS = (
    "steps of the pump flow by about 10 %, held for 5 to 60 s",
    "a wide range of exhaust flows",
)
_SUPERHEATS = "superheats from the minimum to 60 K or more"


class ParameterPrior(NamedTuple):
    """What a fit knows of a parameter."""

    shown_by: str
    """The experiment that determines it."""
    needs: str | None = None
    """The measurement without which it is not freed unless named."""
    is_usual: bool = True
    spread: float = _WIDE
    """The standard deviation of its logarithm around the start."""
    highest: float = math.inf


PRIORS = {
    "evaporator.fluid_volume_m3": ParameterPrior(_PUMP_STEPS),
    "evaporator.wall_capacity_J_K": ParameterPrior(
        "steps of the exhaust flow or the bypass, held for a minute"
    ),
    "evaporator.liquid_conductance_W_K": ParameterPrior(f"{_LOADS}, and {_PUMP_STEPS}"),
    "evaporator.two_phase_conductance_W_K": ParameterPrior(f"{_LOADS}, and {_PUMP_STEPS}"),
    "evaporator.vapour_conductance_W_K": ParameterPrior(_SUPERHEATS),
    "evaporator.exhaust_conductance_W_K": ParameterPrior(
        f"{_LOADS}, with the exhaust's outlet temperature measured"
    ),
    "evaporator.exhaust_flow_exponent": ParameterPrior(_LOADS, spread=0.2, highest=1.0),
    "evaporator.exhaust_heat_capacity_J_kg_K": ParameterPrior(
        "the exhaust's outlet temperature", "exhaust_outlet_temperature_K", spread=0.05
    ),
    "evaporator.ambient_conductance_W_K": ParameterPrior(
        "low loads, with the exhaust's outlet temperature measured"
    ),
    NOZZLE: ParameterPrior("the pressure"),
    EFFICIENCY: ParameterPrior("the turbine's power", "turbine_power_W"),
    "turbine.design_speed_rpm": ParameterPrior("the power over the whole range of speed", is_usual=False),
    "turbine.design_pressure_ratio": ParameterPrior(
        "the power over a wide range of pressure", is_usual=False
    ),
    "turbine.design_torque_N_m": ParameterPrior("the power down to low loads", is_usual=False),
    "cooling.condenser_conductance_W_K": ParameterPrior(
        "a condenser above its lowest pressure", "condenser_pressure_Pa"
    ),
    "cooling.condenser_capacity_J_K": ParameterPrior(_PUMP_STEPS, "condenser_pressure_Pa"),
    "cooling.coolant_capacity_J_K": ParameterPrior(
        "steps of the fan, held for minutes", "coolant_temperature_K"
    ),
    "cooling.radiator_conductance_W_K": ParameterPrior("a wide range of air flows", "coolant_temperature_K"),
    "cooling.radiator_flow_exponent": ParameterPrior(
        "a wide range of air flows", is_usual=False, spread=0.2, highest=1.0
    ),
    "cooling.ram_air_kg_m": ParameterPrior("several vehicle speeds", "coolant_temperature_K"),
    "cooling.fan_air_flow_kg_s": ParameterPrior(
        "several fan speeds at a low vehicle speed", "coolant_temperature_K"
    ),
}


class FreeParameter(NamedTuple):
    key: str
    start: float
    prior: ParameterPrior

    @property
    def log_range(self) -> tuple[float, float]:
        return -FARTHEST, min(FARTHEST, math.log(self.prior.highest / self.start) + 1e-9)


def value_of(plant: Plant, key: str) -> float | None:
    """None if the plant lacks that part."""
    section, name = key.split(".")
    return getattr(getattr(plant, section), name, None)


def free_parameters(
    plant: Plant, named: Sequence[str], measured: Collection[str], section: str = ""
) -> list[FreeParameter]:
    """Those that are named, in full or by their last part; or else the usual ones. `section` narrows the choice."""
    starts = {key: value_of(plant, key) for key in PRIORS if key.startswith(section)}
    known = {key: start for key, start in starts.items() if start is not None}
    if not named:
        usual = (key for key in known if PRIORS[key].is_usual and PRIORS[key].needs in (None, *measured))
        return [FreeParameter(key, known[key], PRIORS[key]) for key in usual if known[key]]
    spellings = {key.split(".")[1]: key for key in known} | {key: key for key in known}
    keys = []
    for name in named:
        if (key := spellings.get(name.removeprefix("plant."))) is None:
            raise InputError(f"{term('free')}: '{name}' cannot be fitted here. {suggestion(name, known)}")
        if not known[key]:
            raise InputError(
                f"{term('free')}: {key} starts at 0. Give it a rough value with {term('overrides')}."
            )
        keys.append(key)
    return [FreeParameter(key, known[key], PRIORS[key]) for key in dict.fromkeys(keys)]
