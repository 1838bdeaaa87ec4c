"""The evaporator's parameters, which its fluid side and its exhaust side both use."""

from dataclasses import dataclass
from typing import Annotated

from annotated_types import Le

from nmpc_orc.support.definitions import Definition, NonNegative, Positive

AMBIENT_KEY = "evaporator.ambient_temperature_K"
"""The key of the air's temperature around the evaporator, which is also that of a cold plant."""


@dataclass(frozen=True)
class EvaporatorParameters(Definition):
    """A plant file's [evaporator] table. The volume, the capacity and the conductances are for the whole length."""

    fluid_volume_m3: Positive
    wall_capacity_J_K: Positive
    liquid_conductance_W_K: Positive
    two_phase_conductance_W_K: Positive
    vapour_conductance_W_K: Positive
    exhaust_conductance_W_K: Positive
    """The value at the reference flow. It scales with (flow / reference flow) ** exponent."""
    exhaust_reference_flow_kg_s: Positive
    exhaust_flow_exponent: Annotated[NonNegative, Le(1)]
    exhaust_heat_capacity_J_kg_K: Positive
    ambient_conductance_W_K: NonNegative
    ambient_temperature_K: Positive
