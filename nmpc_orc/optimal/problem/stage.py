"""One interval of the ORC's optimal control problem, transcribed by Radau collocation.

Every NMPC solves a chain of this stage, in which each starts from the end of the one before. So does *the bound*: the
optimum with perfect foresight over a whole scenario, against which controllers are scored.

    minimise    the sum over the stages of  c + |r|^2
    subject to  [x_0, x_1 .. x_d] D = h tau [f(x_1, a_1, w_1) .. f(x_d, a_d, w_d)]     the dynamics
                g_j(x_i, a_i, w_i) + b_j <= s_j,   s_j >= 0                            the soft path constraints
                0 <= u <= 1

    x_0         the state at the interval's start                                       `start`
    x_1 .. x_d  the states at the d collocation points, of which the last is the end    `points`
    u, u_prev   the inputs of this interval and of the one before                     `inputs`, `previous_inputs`
    s_j         the slack of constraint j, which all points share                       `slacks`
    a_i         the actuators' positions u + rho_i (u_prev - u), where their lags leave the share rho_i of a move undone
    w_i         the disturbances, such as the exhaust's flow and temperature
    h, D        the interval's length, and the collocation's differentiation matrix
    tau         a time scaling, which is 1 except in a search for a steady state   `weights.time_scale`
    f, g_j, b_j the plant's dynamics, its scaled excess over constraint j, and a back-off

The economic cost is c = -(net energy + value of the stored heat) + linear penalties on slacks and inputs. The
residuals r hold the quadratic terms, such as tracking errors and input moves. They are kept apart for the
sake of a Gauss-Newton Hessian. `costs.py` builds both, and docs/problem.md writes them out.

`constraints.py` builds the inequalities. An NMPC's stage adds a steeper penalty beyond a second back-off that is
smaller than b_j, and may add rate limits. The bound's stage adds the band of the minimal-superheat policy, slacks that
take back the reward for turbine power above the power limit or the engine's power, and a fictitious heating of the
wall, which keeps an infeasible problem solvable.

A *timed limit* is a constraint on power or on the condenser's heat, whose level in W the scenario varies over time.

Policies differ only in their `Weights`. Those, like every plant parameter, are arguments of the stage, so changing
one builds and compiles nothing.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np

from nmpc_orc.codegen.algebra import maximum, minimum, side_by_side
from nmpc_orc.numerics.collocation import radau
from nmpc_orc.optimal.problem.constraints import (
    BAND,
    MISSING_HEAT,
    Row,
    bound_rows,
    inner_back_off_rows,
    path_rows,
    rate_limit_rows,
    uncounted_power_slacks,
)
from nmpc_orc.optimal.problem.costs import shared_costs, tracking_residuals
from nmpc_orc.optimal.problem.scaling import physical_inputs, physical_state
from nmpc_orc.optimal.problem.tuning import TUNING
from nmpc_orc.optimal.problem.weights import NO_LIMIT, Weights
from nmpc_orc.plant.components.machine import POWER
from nmpc_orc.plant.components.zones import WALLS
from nmpc_orc.plant.layout import Layout
from nmpc_orc.plant.model import Model, counted_power_W
from nmpc_orc.plant.polynomials import Expr
from nmpc_orc.plant.signals import Values, by_name, names_of


@dataclass(frozen=True, eq=False)
class Stage:
    """The stage's CasADi symbols, and its expressions in them. States and inputs are scaled as in `scaling.py`."""

    layout: Layout
    degree: int
    """The number d of collocation points."""
    slack_names: list[str]
    """The name of each slack. Path constraints are soft, so that an infeasible problem still shows where it fails."""
    rows: list[Row]
    """What each entry of `constraints` is."""

    # The symbols.
    start: ca.SX
    """The state x_0."""
    previous_inputs: ca.SX
    """The inputs u_prev of the interval before."""
    inputs: ca.SX
    """The inputs u."""
    slacks: ca.SX
    """The slacks s."""
    points: ca.SX
    """The states x_1 .. x_d at the collocation points, stacked. The last is the interval's end."""
    data: ca.SX
    """All that is given and may differ between intervals. `interval_data` makes its values."""
    weights: Weights
    """The symbols in `data` that are the weights, by name."""
    parameters: ca.SX
    """The plant's parameters."""

    # The expressions.
    defects: ca.SX
    """The residuals of the collocation equations, which are zero where the dynamics hold."""
    constraints: ca.SX
    """The inequalities, each of which holds where it is at most zero."""
    economic_cost: ca.SX
    """The economic cost c. It is linear in the slacks and in the net power, but not in the states or the inputs."""
    residuals: ca.SX
    """The residuals r, whose squares are the rest of the cost."""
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
        return self.economic_cost + ca.sumsqr(self.residuals)


def interval_data(
    layout: Layout,
    durations_s: np.ndarray,
    disturbances: Sequence[np.ndarray],
    scaled_limits: Sequence[Expr],
    weights: Weights,
    remaining: np.ndarray | float = 0.0,
) -> np.ndarray:
    """Return the values of the stage's `data`, with a row for each interval.

    Args:
        layout: The plant's signals.
        durations_s: The length h of each interval.
        disturbances: An array for each disturbance, indexed by [interval, collocation point].
        scaled_limits: The level of each timed limit, in units of its signal's scale. It may be infinite.
        weights: The weights. Each of them, like each level, is one value or has one for each interval.
        remaining: The share rho of each actuator's move that is still undone, at the start and then at each point.
    """
    exhaust_flow, *other_disturbances = disturbances
    count, degree = exhaust_flow.shape
    # A solver cannot take an infinite level, and the heat transfer's derivative is singular at zero flow.
    limits = [minimum(level, NO_LIMIT) for level in scaled_limits]
    exhaust_flow = maximum(exhaust_flow, TUNING.min_exhaust_flow_kg_s)
    lags = np.broadcast_to(remaining, (count, len(layout.inputs) * (degree + 1))).copy()
    return side_by_side(
        count, [durations_s, *limits, exhaust_flow, *other_disturbances, *weights.flat(layout), lags]
    )


@functools.cache
def stage(template: Model, degree: int, for_bound: bool, slow_actuators: bool = False) -> Stage:
    """Build the stage of the bound or of an NMPC, with `degree` collocation points.

    With `slow_actuators`, an NMPC's stage has their lags and rate limits. The bound's always has the lags.
    """
    model, parameters = template.symbolic()
    layout = template.layout
    scheme = radau(degree)

    # The variables.
    start = ca.SX.sym("start", len(layout.states))
    points = ca.SX.sym("points", len(layout.states), degree)
    previous = ca.SX.sym("previous", len(layout.inputs))
    inputs = ca.SX.sym("inputs", len(layout.inputs))
    bound_slacks = [BAND, MISSING_HEAT, *uncounted_power_slacks(degree)] if for_bound else []
    slacks = {name: ca.SX.sym(name) for name in [*layout.slacks, *bound_slacks]}

    # The data, in the order of `interval_data`.
    duration_s = ca.SX.sym("duration")
    scaled_limits = {limit: ca.SX.sym("limit") for limit in layout.timed_limits}
    disturbances = ca.SX.sym("disturbances", degree, len(layout.disturbances))
    weights = Weights.symbolic(layout)
    remaining = ca.SX.sym("remaining", len(layout.inputs), degree + 1)
    data = ca.vertcat(
        duration_s, *scaled_limits.values(), ca.vec(disturbances), *weights.flat(layout), ca.vec(remaining)
    )
    limits_W = {limit: level * model.size(limit.signal.scale) for limit, level in scaled_limits.items()}

    # The dynamics. Index 0 is the interval's start, which takes the disturbances of the first collocation point.
    rates, outputs = [], []
    for index, state in enumerate([start, *ca.horzsplit(points)]):
        positions = (
            inputs + (previous - inputs) * remaining[:, index] if for_bound or slow_actuators else inputs
        )
        point_rates, point_outputs = _evaluate_plant(
            model, state, positions, disturbances[max(index - 1, 0), :], slacks.get(MISSING_HEAT, 0)
        )
        rates.append(point_rates)
        outputs.append(point_outputs)
    defects = ca.horzcat(
        start, points
    ) @ scheme.differentiation - duration_s * weights.time_scale * ca.horzcat(*rates[1:])

    # The constraints and the cost.
    rows = path_rows(
        model, weights, outputs, inputs, slacks, limits_W, for_bound=for_bound, slow_actuators=slow_actuators
    )
    quadrature_s = [duration_s * weight for weight in scheme.weights]
    # The bound needs no penalties on the turbine's distance from its best speed, and they are slow to compile.
    used_weights = weights._replace(off_speed=0, speed_side=0) if for_bound else weights
    economic_cost, residuals = shared_costs(
        model, used_weights, quadrature_s, outputs[1:], inputs, previous, slacks
    )
    if for_bound:
        end_state = physical_state(model, points[:, -1])
        rows |= bound_rows(model, weights, outputs, end_state, slacks, scaled_limits[POWER])
        for span_s, name in zip(quadrature_s, uncounted_power_slacks(degree), strict=True):
            economic_cost += weights.net_power * span_s * slacks[name]  # This takes back that power's reward.
    else:
        rows |= inner_back_off_rows(model, weights, outputs, rows)
        if slow_actuators:
            rows |= rate_limit_rows(weights, inputs, previous)
        residuals = ca.vertcat(
            residuals, tracking_residuals(model, weights, quadrature_s, outputs[1:], inputs)
        )
    energies_J = _energies_J(quadrature_s, outputs[1:], limits_W[POWER])

    symbols = start, previous, inputs, ca.vertcat(*slacks.values()), ca.vec(points), data, weights, parameters
    expressions = ca.cse([ca.vec(defects), ca.vertcat(*rows.values()), economic_cost, residuals, energies_J])
    return Stage(layout, degree, list(slacks), list(rows), *symbols, *expressions)


def _evaluate_plant(
    model: Model, state: ca.SX, positions: ca.SX, disturbances: ca.SX, missing_heat_K_s: Expr
) -> tuple[ca.SX, Values]:
    """Return the scaled state's rates, with the missing heat added to those of the walls, and the outputs."""
    rates, outputs, _ = model.evaluate(
        physical_state(model, state), physical_inputs(model, positions), ca.horzsplit(disturbances)
    )
    heating = by_name(names_of(model.layout.states), dict.fromkeys(WALLS, missing_heat_K_s), 0)
    return (ca.vertcat(*rates) + ca.vertcat(*heating)) / ca.vertcat(*model.state_scale), outputs


def _energies_J(quadrature_s: Sequence[Expr], outputs: Sequence[Values], power_limit_W: ca.SX) -> ca.SX:
    return sum(
        span_s
        * ca.vertcat(counted_power_W(point, power_limit_W), ca.fmin(point.turbine_power_W, power_limit_W))
        for span_s, point in zip(quadrature_s, outputs, strict=True)
    )
