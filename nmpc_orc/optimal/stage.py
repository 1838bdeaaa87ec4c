"""One interval of the optimal control problem: dynamics, costs and constraints.

The bound and every NMPC back end are chains of this stage. Policies differ only in its `Weights`, and those,
like every plant parameter, are arguments: changing one builds and compiles nothing.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca
import numpy as np

from nmpc_orc.optimal.collocation import radau
from nmpc_orc.optimal.path_limits import (
    HIGH_PRESSURE,
    LOW_PRESSURE,
    POWER,
    SUPERHEAT,
    TEMPERATURE,
    PathLimit,
    violation_scale,
)
from nmpc_orc.optimal.scaling import physical_inputs, physical_state
from nmpc_orc.plant.model import Model
from nmpc_orc.plant.polynomials import Expr
from nmpc_orc.plant.variables import Exhaust, Outputs

NO_LIMIT = 5.0
"""Stands for no power limit, in units of the model's power scale."""


class Weights(NamedTuple):
    """Costs per second, where the model's power scale is worth 1. Inputs count from 0 to 1 over their ranges."""

    net_power: Expr = 1.0
    superheat: Expr = 0.0
    """Of ((superheat - target) / 10 K) ** 2."""
    superheat_target_K: Expr = 0.0
    pump_flow: Expr = 0.0
    bypass: Expr = 0.0
    off_speed: Expr = 0.0
    """Of the squared slope of power over speed, which is 0 at the best speed."""
    speed_side: Expr = 0.0
    """Keeps the speed just above its best if positive, or just below if negative, so that shedding power
    goes that way. Its size is the root of the weight."""
    pump_moves: Expr = 0.0
    """Of the squared rate of change, like the next two."""
    speed_moves: Expr = 0.0
    valve_moves: Expr = 0.0
    stored_heat: Expr = 0.0
    """The work, in J, that a joule in the evaporator is worth at the interval's end."""
    violation: Expr = 10.0
    """Of each slack, in units of `violation_scale`."""
    squared_violation: Expr = 0.0
    power_violation: Expr = 10.0
    superheat_back_off_K: Expr = 0.0
    temperature_back_off_K: Expr = 0.0
    pressure_back_off: Expr = 0.0
    """Relative to the limit."""
    power_back_off: Expr = 0.0
    """Relative to the limit."""
    max_superheat_K: Expr = 1000.0
    """The top of the MSH band; only the bound has it."""


class Slacks(NamedTuple):
    """Every constraint is soft, so that a problem without a feasible solution still shows where it fails."""

    superheat: Expr
    outlet_temperature: Expr
    pressure: Expr
    power: Expr
    band: Expr = 0.0
    missing_heat: Expr = 0.0
    """Warms the wall, in K/s: keeps the bound inside the model's range when no input could."""


@dataclass(frozen=True, eq=False)
class Stage:
    """Symbols, and expressions in them. States and inputs are scaled."""

    degree: int
    start: ca.SX
    previous: ca.SX
    inputs: ca.SX
    slacks: ca.SX
    points: ca.SX
    """The states at the collocation points, stacked. The last is the interval's end."""
    data: ca.SX
    """A row of `interval_data`."""
    weights: Weights
    """The part of `data` that they are."""
    parameters: ca.SX
    defects: ca.SX
    """Zero where the dynamics hold."""
    constraints: ca.SX
    """At most zero where the limits hold."""
    linear_cost: ca.SX
    residuals: ca.SX
    net_energy_J: ca.SX

    @property
    def duration_s(self) -> ca.SX:
        return self.data[0]

    @property
    def cost(self) -> ca.SX:
        return self.linear_cost + ca.sumsqr(self.residuals)


def interval_data(
    durations_s: np.ndarray,
    exhaust: Exhaust,
    scaled_limits: np.ndarray,
    weights: Weights,
    remaining: np.ndarray | float = 0.0,
) -> np.ndarray:
    """A row an interval. The exhaust has a column a collocation point; weights may vary by interval.

    `remaining` is the share of each actuator's move that is still to come, at the start and at each point.
    """
    count, degree = exhaust.mass_flow_kg_s.shape
    data = np.empty((count, 2 + 2 * degree + len(weights) + 3 * (degree + 1)))
    data[:, 0], data[:, 1] = durations_s, np.minimum(scaled_limits, NO_LIMIT)
    data[:, 2 : 2 + degree], data[:, 2 + degree : 2 + 2 * degree] = np.maximum(exhaust[0], 1e-4), exhaust[1]
    for column, weight in enumerate(weights, start=2 + 2 * degree):
        data[:, column] = weight
    data[:, -3 * (degree + 1) :] = remaining
    return data


@functools.cache
def stage(template: Model, degree: int, for_bound: bool) -> Stage:
    model, parameters = template.symbolic()
    scheme = radau(degree)
    start, points = ca.SX.sym("start", 7), ca.SX.sym("points", 7, degree)
    previous, inputs = ca.SX.sym("previous", 3), ca.SX.sym("inputs", 3)
    slack_vector = ca.SX.sym("slacks", len(Slacks._fields) if for_bound else 4)
    duration, scaled_limit = ca.SX.sym("duration"), ca.SX.sym("limit")
    exhaust, remaining = ca.SX.sym("exhaust", degree, 2), ca.SX.sym("remaining", 3, degree + 1)
    weight_vector = ca.SX.sym("weights", len(Weights._fields))
    slacks, weights = Slacks(*ca.vertsplit(slack_vector)), Weights(*ca.vertsplit(weight_vector))
    limit_W = scaled_limit * model.power_scale_W

    def evaluate(x: ca.SX, index: int) -> tuple[ca.SX, Outputs]:
        position = inputs + (previous - inputs) * remaining[:, index] if for_bound else inputs
        gas = Exhaust(*ca.horzsplit(exhaust[max(index - 1, 0), :]))
        rates, outputs, _ = model.evaluate(physical_state(model, x), physical_inputs(model, position), gas)
        rescue = ca.vertcat(0, 0, 0, 0, 1, 1, 1) * slacks.missing_heat
        return (ca.vertcat(*rates) + rescue) / ca.vertcat(*model.state_scale), outputs

    rates, outputs = zip(*(evaluate(points[:, j], j + 1) for j in range(degree)), strict=True)
    defects = ca.horzcat(start, points) @ scheme.slopes - duration * ca.horzcat(*rates)

    def row(limit: PathLimit, at: Outputs, back_off: Expr, slack: Expr) -> Expr:
        limits = model.plant.limits
        excess = limit.excess(at, limits, limit_W) + back_off
        return excess / violation_scale(limit, limits, model.power_scale_W) - slack

    # Power follows the turbine's speed at once, so it is checked at the start too.
    constraints = [
        row(POWER, at, weights.power_back_off * limit_W, slacks.power)
        for at in (evaluate(start, 0)[1], *outputs)
    ]
    for at in outputs:
        constraints.append(row(SUPERHEAT, at, weights.superheat_back_off_K, slacks.superheat))
        constraints.append(row(TEMPERATURE, at, weights.temperature_back_off_K, slacks.outlet_temperature))
    for at in outputs if for_bound else outputs[-1:]:
        for limit in (LOW_PRESSURE, HIGH_PRESSURE):
            back_off = weights.pressure_back_off * limit.level(model.plant.limits, 0)
            constraints.append(row(limit, at, back_off, slacks.pressure))
    if for_bound:
        constraints += [(at.superheat_K - weights.max_superheat_K) / 10 - slacks.band for at in outputs]
        constraints.append(0.02 - physical_state(model, points[:, -1]).lengths[1])

    spans = [duration * weight for weight in scheme.weights]
    linear_cost, residuals = _costs(model, weights, spans, outputs, inputs, previous, slacks)
    earned = [ca.fmin(at.turbine_power_W, limit_W) - at.pump_power_W for at in outputs]
    net_energy = sum(span * power for span, power in zip(spans, earned, strict=True))
    data = ca.vertcat(duration, scaled_limit, ca.vec(exhaust), weight_vector, ca.vec(remaining))
    expressions = ca.cse([ca.vec(defects), ca.vertcat(*constraints), linear_cost, residuals, net_energy])
    return Stage(
        degree, start, previous, inputs, slack_vector, ca.vec(points), data, weights, parameters, *expressions
    )


def _costs(
    model: Model,
    weights: Weights,
    spans: list[Expr],
    outputs: tuple[Outputs, ...],
    inputs: ca.SX,
    previous: ca.SX,
    slacks: Slacks,
) -> tuple[ca.SX, ca.SX]:
    """The cost is the first result plus the sum of squares of the second. `spans` integrate the `outputs`."""
    duration = sum(spans)
    energy = sum(
        span * (at.turbine_power_W - at.pump_power_W) for span, at in zip(spans, outputs, strict=True)
    )
    worth = weights.net_power * energy + weights.stored_heat * outputs[-1].stored_heat_J
    safety = ca.vertcat(slacks.superheat, slacks.outlet_temperature, slacks.pressure)
    penalties = (
        weights.pump_flow * inputs[0]
        + weights.bypass * (1 - inputs[2])
        + weights.power_violation * slacks.power
        + weights.violation * (ca.sum1(safety) + slacks.band / 4 + 10 * slacks.missing_heat)
    )
    speed_slope = ca.jacobian(outputs[-1].turbine_power_W, inputs[1]) / model.power_scale_W
    move_weights = ca.vertcat(weights.pump_moves, weights.speed_moves, weights.valve_moves)
    residuals = ca.vertcat(
        *(
            ca.sqrt(weights.superheat * span) * (at.superheat_K - weights.superheat_target_K) / 10
            for span, at in zip(spans, outputs, strict=True)
        ),
        # Heat is concave in the valve's position, so a linear cost alone would make it chatter.
        ca.sqrt(2 * weights.bypass * duration) * (1 - inputs[2]),
        ca.sqrt(weights.off_speed * duration) * speed_slope,
        ca.sqrt(duration) * ca.fmax(weights.speed_side * speed_slope + 0.01 * ca.fabs(weights.speed_side), 0),
        ca.sqrt(move_weights / duration) * (inputs - previous),
        ca.sqrt(weights.squared_violation * duration) * safety,
    )
    return duration * penalties - worth / model.power_scale_W, residuals
