"""The stage's cost, as an economic part plus a sum of squared residuals. `Weights` explains each term.

Throughout, `outputs` holds the plant's outputs at the collocation points. `quadrature_s` holds their quadrature
weights, which add up to the interval's length.
"""

from collections.abc import Mapping, Sequence

import casadi as ca

from nmpc_orc.optimal.problem.constraints import BAND, MISSING_HEAT
from nmpc_orc.optimal.problem.tuning import TUNING
from nmpc_orc.optimal.problem.weights import Weights
from nmpc_orc.plant.model import Model
from nmpc_orc.plant.polynomials import Expr
from nmpc_orc.plant.signals import Values, names_of


def shared_costs(
    model: Model,
    weights: Weights,
    quadrature_s: Sequence[Expr],
    outputs: Sequence[Values],
    inputs: ca.SX,
    previous: ca.SX,
    slacks: Mapping[str, ca.SX],
) -> tuple[ca.SX, ca.SX]:
    """Return the economic cost and the residuals that the bound and the NMPCs both have."""
    return (
        _economic_cost(model, weights, quadrature_s, outputs, inputs, slacks),
        _residuals(model, weights, quadrature_s, outputs, inputs, previous, slacks),
    )


def _economic_cost(
    model: Model,
    weights: Weights,
    quadrature_s: Sequence[Expr],
    outputs: Sequence[Values],
    inputs: ca.SX,
    slacks: Mapping[str, ca.SX],
) -> ca.SX:
    """Return the linear penalties on inputs and slacks, minus the reward for net energy and stored heat."""
    named_inputs = model.layout.Inputs(*ca.vertsplit(inputs))
    energy_J = sum(span_s * point.net_power_W for span_s, point in zip(quadrature_s, outputs, strict=True))
    reward_J = weights.net_power * energy_J + weights.stored_heat * outputs[-1].stored_heat_J
    plant_slacks = [slacks[name] for name in model.layout.slacks if name not in weights.timed_slack_penalty]
    untimed_slack = (
        ca.sum1(ca.vertcat(*plant_slacks))
        + slacks.get(BAND, 0) / TUNING.band_penalty_divisor
        + TUNING.missing_heat_penalty_factor * slacks.get(MISSING_HEAT, 0)
    )
    penalties_per_s = (
        weights.pump_flow * named_inputs.pump_flow_kg_s
        + weights.bypass * (1 - named_inputs.bypass_valve)
        + sum(weight * slacks[name] for name, weight in weights.timed_slack_penalty.items())
        + weights.slack_penalty * untimed_slack
    )
    return sum(quadrature_s) * penalties_per_s - reward_J / model.power_scale_W


def _residuals(
    model: Model,
    weights: Weights,
    quadrature_s: Sequence[Expr],
    outputs: Sequence[Values],
    inputs: ca.SX,
    previous: ca.SX,
    slacks: Mapping[str, ca.SX],
) -> ca.SX:
    """Return the residuals of superheat, bypass, turbine speed, input moves and slacks."""
    duration_s = sum(quadrature_s)
    named_inputs = model.layout.Inputs(*ca.vertsplit(inputs))
    superheat = [
        ca.sqrt(weights.superheat * span_s)
        * (point.superheat_K - weights.superheat_target_K)
        / TUNING.superheat_unit_K
        for span_s, point in zip(quadrature_s, outputs, strict=True)
    ]
    bypass = ca.sqrt(TUNING.squared_bypass_factor * weights.bypass * duration_s) * (
        1 - named_inputs.bypass_valve
    )
    moves = ca.sqrt(ca.vertcat(*weights.moves.values()) / duration_s) * (inputs - previous)
    violations = [
        ca.sqrt(weight * duration_s) * slacks[name] for name, weight in weights.squared_slack_penalty.items()
    ]
    return ca.vertcat(
        *superheat,
        bypass,
        *_speed_residuals(model, weights, duration_s, outputs[-1], inputs),
        moves,
        *violations,
    )


def _speed_residuals(
    model: Model, weights: Weights, duration_s: Expr, end: Values, inputs: ca.SX
) -> list[ca.SX]:
    """Return the residuals that keep the speed at its best, or on one side of it. `end` holds the last outputs."""
    if model.plant.machine.flow_follows_speed:
        return []  # Power then rises with the speed at every instant, so its derivative marks no best speed.
    speed = model.layout.Inputs(*ca.vertsplit(inputs)).turbine_speed_rpm
    power_by_speed = ca.jacobian(end.turbine_power_W, speed) / model.power_scale_W
    wrong_side = weights.speed_side * power_by_speed + TUNING.speed_side_offset * ca.fabs(weights.speed_side)
    return [
        ca.sqrt(weights.off_speed * duration_s) * power_by_speed,
        ca.sqrt(duration_s) * ca.fmax(wrong_side, 0),
    ]


def tracking_residuals(
    model: Model, weights: Weights, quadrature_s: Sequence[Expr], outputs: Sequence[Values], inputs: ca.SX
) -> ca.SX:
    """Return the weighted distances of the inputs, and of the timed limits' signals, from their set points."""
    duration_s = sum(quadrature_s)
    residuals = [
        ca.sqrt(weights.tracking[name] * duration_s) * (value - weights.targets[name])
        for name, value in zip(names_of(model.layout.inputs), ca.vertsplit(inputs), strict=True)
    ]
    for limit in model.layout.timed_limits:
        name = limit.signal.name
        for span_s, point in zip(quadrature_s, outputs, strict=True):
            error = getattr(point, name) / model.size(limit.signal.scale) - weights.targets[name]
            residuals.append(ca.sqrt(weights.tracking[name] * span_s) * error)
    return ca.vertcat(*residuals)
