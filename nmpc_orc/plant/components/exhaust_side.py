"""The quasi-steady exhaust side of the evaporator's wall, and its bypass."""

from collections.abc import Sequence

import casadi as ca

from nmpc_orc.plant.components.component import Variables
from nmpc_orc.plant.polynomials import Expr

_TRICKLE_KG_S = 1e-9  # keeps the transfer units finite when the engine stands still


def heat_into_wall(
    v: Variables, lengths: Sequence[Expr], walls: Sequence[Expr]
) -> tuple[list[Expr], dict[str, Expr]]:
    """What each section, listed in the fluid's direction, keeps of the exhaust's heat; and that side's outputs."""
    evaporator = v.plant.evaporator
    flow = v.bypass_valve * v.exhaust_mass_flow_kg_s + _TRICKLE_KG_S
    capacity_rate = flow * evaporator.exhaust_heat_capacity_J_kg_K
    relative_flow = flow / evaporator.exhaust_reference_flow_kg_s
    conductance = evaporator.exhaust_conductance_W_K * relative_flow**evaporator.exhaust_flow_exponent
    transfer_units = conductance / capacity_rate

    gains, losses, entering = list[Expr](), list[Expr](), v.exhaust_temperature_K
    for length, wall in zip(reversed(lengths), reversed(walls), strict=True):
        leaving = wall + (entering - wall) * ca.exp(-transfer_units * length)
        gains.insert(0, capacity_rate * (entering - leaving))
        losses.insert(
            0, evaporator.ambient_conductance_W_K * length * (wall - evaporator.ambient_temperature_K)
        )
        entering = leaving
    outputs = {
        "exhaust_outlet_temperature_K": entering,
        "exhaust_heat_W": sum(gains),
        "ambient_loss_W": sum(losses),
    }
    return [gain - loss for gain, loss in zip(gains, losses, strict=True)], outputs
