"""The quasi-steady exhaust side of the evaporator, and its bypass."""

from collections.abc import Sequence

import casadi as ca

from nmpc_orc.plant.parameters import Evaporator
from nmpc_orc.plant.polynomials import Expr
from nmpc_orc.plant.variables import Exhaust

_TRICKLE_KG_S = 1e-9  # keeps the transfer units finite when the engine stands still


def exhaust_heat_flows(
    evaporator: Evaporator, exhaust: Exhaust, valve: Expr, lengths: Sequence[Expr], walls: Sequence[Expr]
) -> tuple[list[Expr], Expr]:
    """The heat into each wall section, listed in the fluid's direction, and the gas's outlet temperature."""
    flow = valve * exhaust.mass_flow_kg_s + _TRICKLE_KG_S
    capacity_rate = flow * evaporator.exhaust_heat_capacity_J_kg_K
    relative_flow = flow / evaporator.exhaust_reference_flow_kg_s
    conductance = evaporator.exhaust_conductance_W_K * relative_flow**evaporator.exhaust_flow_exponent
    transfer_units = conductance / capacity_rate

    heat_flows, entering = [], exhaust.temperature_K
    for length, wall in zip(reversed(lengths), reversed(walls), strict=True):
        leaving = wall + (entering - wall) * ca.exp(-transfer_units * length)
        heat_flows.append(capacity_rate * (entering - leaving))
        entering = leaving
    return heat_flows[::-1], entering


def ambient_loss(evaporator: Evaporator, length: Expr, wall: Expr) -> Expr:
    return evaporator.ambient_conductance_W_K * length * (wall - evaporator.ambient_temperature_K)
