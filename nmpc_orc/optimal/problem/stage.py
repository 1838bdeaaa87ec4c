"""One interval of the optimal control problem: dynamics, costs and constraints.

The bound and every NMPC back end are chains of this stage. Policies differ only in its `Weights`, and those,
like every plant parameter, are arguments: changing one builds and compiles nothing.
"""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import casadi as ca
import numpy as np

from nmpc_orc.codegen.algebra import maximum, minimum, side_by_side
from nmpc_orc.numerics.collocation import radau
from nmpc_orc.optimal.problem.scaling import physical_inputs, physical_state, scaled_excess
from nmpc_orc.plant.components.evaporator import SUPERHEAT, TEMPERATURE
from nmpc_orc.plant.components.turbine import POWER
from nmpc_orc.plant.components.zones import WALLS
from nmpc_orc.plant.layout import Layout
from nmpc_orc.plant.model import Model, earned_power_W
from nmpc_orc.plant.path_limits import PathLimit
from nmpc_orc.plant.polynomials import Expr
from nmpc_orc.plant.signals import Values, by_name, names_of

NO_LIMIT = 5.0
"""Stands for no timed limit, in units of its signal's scale."""
USUAL_VIOLATION = 10.0
"""The cost of a slack."""
BAND, MISSING_HEAT = "band", "missing_heat"
"""The bound's own slacks. Missing heat warms the wall, in K/s, to keep the model in range when no input could."""
UNEARNED = "unearned"
"""Likewise, one a point: turbine power above its limit or above the usable power, which does not count."""
_SHORTEST_TWO_PHASE_ZONE = 0.02
_UNLESS_GIVEN = {"timed_violation": USUAL_VIOLATION}
_FIRM = SUPERHEAT, TEMPERATURE  # the limits that meeting a power limit pushes against
# Behind a lag, an interval's inputs cannot change its start. An excess there counts less, or it would set the slack
# and leave no reason to end it soon.
_GIVEN = 4.0
_BREACH = 30.0  # how many times as fast their slacks grow beyond the firm back-off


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
    stored_heat: Expr = 0.0
    """The work, in J, that a joule in the evaporator is worth at the interval's end."""
    violation: Expr = USUAL_VIOLATION
    """Of the slack of each of the plant's own limits, in units of `violation_scale`."""
    timed_violation: Mapping[str, Expr] = {}
    """Likewise of each timed limit's, by its name."""
    max_superheat_K: Expr = 1000.0
    """The top of the MSH band; only the bound has it."""
    usable_power: Expr = NO_LIMIT
    """The most turbine power that counts, in units of the power scale. Only the bound uses it."""
    pace: Expr = 1.0
    """Speeds the plant up. With a large one, an interval's end is a steady state."""
    moves: Mapping[str, Expr] = {}
    """Of each input's squared rate of change, by its name."""
    back_offs: Mapping[str, Expr] = {}
    """From each limit, by the name of its slack."""

    firm_back_offs: Mapping[str, Expr] = {}
    """The part of the back-offs from superheat and temperature that an NMPC trades for nothing."""
    squared_violation: Mapping[str, Expr] = {}
    """Of the square of each slack, by its name."""
    reaches: Mapping[str, Expr] = {}
    """The largest move of each input from the interval before, if the stage has slow actuators."""
    tracking: Mapping[str, Expr] = {}
    """Of the squared distance from `targets`, by the name of an input or of a timed limit's signal."""
    targets: Mapping[str, Expr] = {}

    def flat(self, layout: Layout) -> list[Expr]:
        keys = _keys(layout)
        return [
            value
            for field, given in self._asdict().items()
            for value in (
                by_name(keys[field], given, _UNLESS_GIVEN.get(field, 0.0)) if field in keys else [given]
            )
        ]

    @classmethod
    def symbolic(cls, layout: Layout) -> Self:
        keyed = {field: {name: ca.SX.sym(name) for name in names} for field, names in _keys(layout).items()}
        return cls._make(keyed[field] if field in keyed else ca.SX.sym(field) for field in cls._fields)


@functools.cache
def _keys(layout: Layout) -> dict[str, Sequence[str]]:
    """Of the weights that are tables."""
    inputs = names_of(layout.inputs)
    tracked = [*inputs, *(limit.signal.name for limit in layout.timed_limits)]
    return {
        "moves": inputs,
        "reaches": inputs,
        "back_offs": layout.slacks,
        "firm_back_offs": [limit.slack for limit in _FIRM],
        "squared_violation": layout.slacks,
        "tracking": tracked,
        "targets": tracked,
        "timed_violation": [limit.slack for limit in layout.timed_limits],
    }


class Row(NamedTuple):
    """What a constraint keeps, and where: 0 is the interval's start, and the collocation points follow."""

    kind: PathLimit | str
    point: int


@dataclass(frozen=True, eq=False)
class Stage:
    """Symbols, and expressions in them. States and inputs are scaled."""

    layout: Layout
    degree: int
    slack_names: list[str]
    """Every constraint is soft, so that a problem without a feasible solution still shows where it fails."""
    rows: list[Row]
    """Of the `constraints`."""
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
    energies_J: ca.SX
    """The net energy and the turbine's energy, both without what exceeds the power limit."""

    @property
    def duration_s(self) -> ca.SX:
        return self.data[0]

    @property
    def end(self) -> ca.SX:
        return self.points[-self.start.numel() :]

    @property
    def cost(self) -> ca.SX:
        return self.linear_cost + ca.sumsqr(self.residuals)


def interval_data(
    layout: Layout,
    durations_s: np.ndarray,
    disturbances: Sequence[np.ndarray],
    scaled_limits: Sequence[Expr],
    weights: Weights,
    remaining: np.ndarray | float = 0.0,
) -> np.ndarray:
    """A row an interval. Each disturbance has a column a collocation point; weights may vary by interval.

    `remaining` is the share of each actuator's move that is still to come, at the start and at each point.
    """
    flow, *others = disturbances
    count, degree = flow.shape
    limits = (minimum(one, NO_LIMIT) for one in scaled_limits)
    lags = np.broadcast_to(remaining, (count, len(layout.inputs) * (degree + 1)))
    return side_by_side(
        count, [durations_s, *limits, maximum(flow, 1e-4), *others, *weights.flat(layout), lags.copy()]
    )


@functools.cache
def stage(template: Model, degree: int, for_bound: bool, slow_actuators: bool = False) -> Stage:
    """With `slow_actuators`, an NMPC's stage has their lags and rate limits. The bound's always has the lags."""
    (model, parameters), layout, scheme = template.symbolic(), template.layout, radau(degree)
    start, points = ca.SX.sym("start", len(layout.states)), ca.SX.sym("points", len(layout.states), degree)
    previous, inputs = (ca.SX.sym(name, len(layout.inputs)) for name in ("previous", "inputs"))
    unearned = [f"{UNEARNED}_{point}" for point in range(degree)]
    slack_names = [*layout.slacks, BAND, MISSING_HEAT, *unearned] if for_bound else layout.slacks
    slacks, weights = {name: ca.SX.sym(name) for name in slack_names}, Weights.symbolic(layout)
    duration, scaled_limits = ca.SX.sym("duration"), {one: ca.SX.sym("limit") for one in layout.timed_limits}
    exhaust = ca.SX.sym("exhaust", degree, len(layout.disturbances))
    remaining = ca.SX.sym("remaining", len(layout.inputs), degree + 1)
    limits_W = {one: scaled * model.size(one.signal.scale) for one, scaled in scaled_limits.items()}
    rescue = ca.vertcat(
        *by_name(names_of(layout.states), dict.fromkeys(WALLS, slacks.get(MISSING_HEAT, 0)), 0)
    )

    def evaluate(x: ca.SX, index: int) -> tuple[ca.SX, Values]:
        position = (
            inputs + (previous - inputs) * remaining[:, index] if for_bound or slow_actuators else inputs
        )
        gas = ca.horzsplit(exhaust[max(index - 1, 0), :])
        rates, outputs, _ = model.evaluate(physical_state(model, x), physical_inputs(model, position), gas)
        return (ca.vertcat(*rates) + rescue) / ca.vertcat(*model.state_scale), outputs

    rates, outputs = zip(*(evaluate(points[:, j], j + 1) for j in range(degree)), strict=True)
    defects = ca.horzcat(start, points) @ scheme.slopes - duration * weights.pace * ca.horzcat(*rates)
    at, inside = (evaluate(start, 0)[1], *outputs), range(1, degree + 1)

    rows: dict[Row, ca.SX] = {}
    for limit in layout.path_limits:
        checked = [degree] if limit.is_slow and not for_bound else [*inside]
        jumps = ca.depends_on(getattr(at[0], limit.signal.name), inputs)
        for point in [0, *checked] if jumps else checked:
            excess = scaled_excess(
                model, limit, at[point], weights.back_offs[limit.slack], limits_W.get(limit)
            )
            if point == 0 and not for_bound:
                excess = ca.if_else(weights.pace > 1, -1, excess)  # a steady state has no past
            is_given = slow_actuators and point == 0
            rows[Row(limit, point)] = excess - slacks[limit.slack] * (_GIVEN if is_given else 1)

    spans = [duration * weight for weight in scheme.weights]
    # The bound has no use for the speed's costs, and their third derivatives are slow to compile.
    charged = weights._replace(off_speed=0, speed_side=0) if for_bound else weights
    linear_cost, residuals = _costs(model, charged, spans, outputs, inputs, previous, slacks)
    if for_bound:
        counted_power = ca.fmin(scaled_limits[POWER], weights.usable_power)
        for point, span, name in zip(inside, spans, unearned, strict=True):
            rows[Row(BAND, point)] = (at[point].superheat_K - weights.max_superheat_K) / 10 - slacks[BAND]
            rows[Row(UNEARNED, point)] = (
                at[point].turbine_power_W / model.power_scale_W - counted_power - slacks[name]
            )
            linear_cost += weights.net_power * span * slacks[name]
        _, two_phase, _ = physical_state(model, points[:, -1]).lengths
        rows[Row("two-phase zone", degree)] = _SHORTEST_TWO_PHASE_ZONE - two_phase
    else:
        for limit, point in [(limit, row.point) for row in rows for limit in _FIRM if row.kind == limit]:
            breach = scaled_excess(model, limit, at[point], weights.firm_back_offs[limit.slack])
            rows[Row(f"breach of {limit.name}", point)] = rows[Row(limit, point)] + _BREACH * breach
        for index, (name, reach) in enumerate(weights.reaches.items() if slow_actuators else ()):
            move = inputs[index] - previous[index]
            rows[Row(f"rise of {name}", 0)], rows[Row(f"fall of {name}", 0)] = move - reach, -move - reach
        residuals = ca.vertcat(residuals, _tracking_residuals(model, weights, spans, outputs, inputs))
    energies = sum(
        span * ca.vertcat(earned_power_W(at, limits_W[POWER]), ca.fmin(at.turbine_power_W, limits_W[POWER]))
        for span, at in zip(spans, outputs, strict=True)
    )
    data = ca.vertcat(
        duration, *scaled_limits.values(), ca.vec(exhaust), *weights.flat(layout), ca.vec(remaining)
    )
    expressions = ca.cse([ca.vec(defects), ca.vertcat(*rows.values()), linear_cost, residuals, energies])
    symbols = start, previous, inputs, ca.vertcat(*slacks.values()), ca.vec(points), data, weights, parameters
    return Stage(layout, degree, slack_names, list(rows), *symbols, *expressions)


def _costs(
    model: Model,
    weights: Weights,
    spans: list[Expr],
    outputs: tuple[Values, ...],
    inputs: ca.SX,
    previous: ca.SX,
    slacks: dict[str, ca.SX],
) -> tuple[ca.SX, ca.SX]:
    """The cost is the first result plus the sum of squares of the second. `spans` integrate the `outputs`."""
    duration, scaled = sum(spans), model.layout.Inputs(*ca.vertsplit(inputs))
    energy = sum(span * at.net_power_W for span, at in zip(spans, outputs, strict=True))
    worth = weights.net_power * energy + weights.stored_heat * outputs[-1].stored_heat_J
    safety = ca.vertcat(
        *(slacks[name] for name in model.layout.slacks if name not in weights.timed_violation)
    )
    penalties = (
        weights.pump_flow * scaled.pump_flow_kg_s
        + weights.bypass * (1 - scaled.bypass_valve)
        + sum(weight * slacks[name] for name, weight in weights.timed_violation.items())
        + weights.violation * (ca.sum1(safety) + slacks.get(BAND, 0) / 4 + 10 * slacks.get(MISSING_HEAT, 0))
    )
    speed_slope = ca.jacobian(outputs[-1].turbine_power_W, scaled.turbine_speed_rpm) / model.power_scale_W
    residuals = ca.vertcat(
        *(
            ca.sqrt(weights.superheat * span) * (at.superheat_K - weights.superheat_target_K) / 10
            for span, at in zip(spans, outputs, strict=True)
        ),
        # Heat is concave in the valve's position, so a linear cost alone would make it chatter.
        ca.sqrt(2 * weights.bypass * duration) * (1 - scaled.bypass_valve),
        ca.sqrt(weights.off_speed * duration) * speed_slope,
        ca.sqrt(duration) * ca.fmax(weights.speed_side * speed_slope + 0.01 * ca.fabs(weights.speed_side), 0),
        ca.sqrt(ca.vertcat(*weights.moves.values()) / duration) * (inputs - previous),
        *(ca.sqrt(weight * duration) * slacks[name] for name, weight in weights.squared_violation.items()),
    )
    return duration * penalties - worth / model.power_scale_W, residuals


def _tracking_residuals(
    model: Model, weights: Weights, spans: list[Expr], outputs: tuple[Values, ...], inputs: ca.SX
) -> ca.SX:
    duration, limited = sum(spans), [limit.signal for limit in model.layout.timed_limits]
    return ca.vertcat(
        *(
            ca.sqrt(weights.tracking[name] * duration) * (value - weights.targets[name])
            for name, value in zip(names_of(model.layout.inputs), ca.vertsplit(inputs), strict=True)
        ),
        *(
            ca.sqrt(weights.tracking[signal.name] * span)
            * (getattr(at, signal.name) / model.size(signal.scale) - weights.targets[signal.name])
            for signal in limited
            for span, at in zip(spans, outputs, strict=True)
        ),
    )
