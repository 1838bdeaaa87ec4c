"""The quasi-steady exhaust side of the evaporator's wall and its bypass, by the effectiveness-NTU method."""

from collections.abc import Sequence

import casadi as ca

from nmpc_orc.codegen.algebra import expm1
from nmpc_orc.plant.components.component import Variables
from nmpc_orc.plant.components.evaporator_parameters import EvaporatorParameters
from nmpc_orc.plant.polynomials import Expr

_TRICKLE_KG_S = 1e-9
"""This is added to the flow, to keep the number of transfer units finite when the engine stands still."""


def heat_into_wall(
    v: Variables, lengths: Sequence[Expr], walls: Sequence[Expr]
) -> tuple[list[Expr], dict[str, Expr]]:
    """Return each wall section's heat from the exhaust less its loss to the ambient, and this side's outputs.

    The sections are listed in the fluid's direction, and the exhaust passes them in the opposite order.
    """
    evaporator = v.plant.evaporator
    capacity_rate, transfer_units = heat_exchange(evaporator, v.bypass_valve * v.exhaust_mass_flow_kg_s)

    gains: list[Expr] = []
    losses: list[Expr] = []
    entering = v.exhaust_temperature_K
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


def heat_into_one_wall_W(evaporator: EvaporatorParameters, flow_kg_s: float, above_wall_K: float) -> float:
    """Return the heat that the exhaust would give to a wall with one uniform temperature."""
    capacity_rate, transfer_units = heat_exchange(evaporator, flow_kg_s)
    return -capacity_rate * expm1(-transfer_units) * above_wall_K


def heat_exchange(evaporator: EvaporatorParameters, flow_kg_s: Expr) -> tuple[Expr, Expr]:
    """Return the exhaust's capacity rate in W/K, and the number of transfer units of the whole length."""
    flow = flow_kg_s + _TRICKLE_KG_S
    capacity_rate = flow * evaporator.exhaust_heat_capacity_J_kg_K
    return capacity_rate, exhaust_conductance_W_K(evaporator, flow) / capacity_rate


def exhaust_conductance_W_K(evaporator: EvaporatorParameters, flow_kg_s: Expr) -> Expr:
    """Return the conductance from the exhaust to the whole wall."""
    relative_flow = flow_kg_s / evaporator.exhaust_reference_flow_kg_s
    return evaporator.exhaust_conductance_W_K * relative_flow**evaporator.exhaust_flow_exponent
