"""A stage's part of a Gauss-Newton SQP iteration.

The collocation states are kept from call to call and eliminated stage by stage. What remains is a QP in states,
inputs and slacks.
"""

import casadi as ca
import numpy as np

from nmpc_orc.codegen.algebra import solved
from nmpc_orc.optimal.problem.stage import Stage
from nmpc_orc.plant.components.cooling import FAN
from nmpc_orc.plant.signals import by_name, names_of

# Levenberg-Marquardt terms stand in for the curvature of the dynamics, which Gauss-Newton leaves out.
_DAMPING, _INPUT_DAMPING, _SPEED_DAMPING = 1e-3, 0.03, 0.01


def qp_variables(one: Stage) -> tuple[ca.SX, ca.SX]:
    """A stage of the QP: the plant's states with the previous inputs, and the inputs with the slacks."""
    return ca.vertcat(one.start, one.previous), ca.vertcat(one.inputs, one.slacks)


def newton_step(one: Stage) -> ca.Function:
    """Brings the fast states back to their slow manifold. Linearised off it, the iteration diverges."""
    step = -solved(ca.jacobian(one.defects, one.points), one.defects)
    is_small = np.tile([state.is_small for state in one.layout.states], one.degree)
    relative = (step / one.points)[np.flatnonzero(is_small).tolist()]
    points = one.points + step * 0.5 / ca.fmax(0.5, ca.mmax(ca.fabs(relative)))
    arguments = [one.start, one.previous, one.inputs, one.points, one.data, one.parameters]
    return ca.Function("rti_newton", arguments, [points], {"cse": True})


def linearisation(one: Stage) -> ca.Function:
    """A stage's QP blocks. Slacks are linearised at 0, so their steps are their values."""
    variables, points = ca.vertcat(*qp_variables(one)), one.points
    next_start, width = ca.SX.sym("next_start", one.start.numel()), variables.numel()
    # The points' step is newton @ [1, the variables' step].
    right = ca.horzcat(one.defects, ca.jacobian(one.defects, variables))
    newton = -solved(ca.jacobian(one.defects, points), right)

    def condensed(expression: ca.SX) -> tuple[ca.SX, ca.SX]:
        jacobian = ca.jacobian(expression, ca.vertcat(variables, points))
        through_points = jacobian[:, width:] @ newton
        return expression + through_points[:, 0], jacobian[:, :width] + through_points[:, 1:]

    rows, slopes = condensed(ca.vertcat(one.end, one.inputs, one.constraints))
    room = ca.vertcat(next_start, one.inputs, ca.SX.zeros(one.constraints.numel())) - rows
    residuals, residual_slopes = condensed(one.residuals)
    gradient = condensed(one.linear_cost)[1].T + 2 * residual_slopes.T @ residuals
    speed = one.layout.Inputs(*ca.vertsplit(one.inputs)).turbine_speed_rpm
    for_inputs = by_name(names_of(one.layout.inputs), {"turbine_speed_rpm": _SPEED_DAMPING}, _INPUT_DAMPING)
    for_states, for_slacks = (np.full(part.numel(), _DAMPING) for part in (one.start, one.slacks))
    damping = ca.vertcat(for_states, 0 * one.previous, *for_inputs, for_slacks)
    damping *= one.duration_s * ca.fmax(one.duration_s / 2, 1) ** 2  # long intervals bend more
    # Only the turbine's own map gives the speed an optimum, so that curvature is kept. Under a limit the
    # constraint's curvature cancels most of it.
    share = ca.if_else(one.weights.speed_side == 0, 1, 0.2)
    damping += share * ca.fabs(ca.hessian(one.linear_cost, speed)[0]) * ca.jacobian(variables, speed)
    if FAN in one.layout.inputs:  # and its cubic power gives the fan one
        fan = one.layout.Inputs(*ca.vertsplit(one.inputs)).fan_speed
        damping += ca.fabs(ca.hessian(one.linear_cost, fan)[0]) * ca.jacobian(variables, fan)
    hessian = 2 * residual_slopes.T @ residual_slopes + ca.diag(damping)

    blocks = [*map(ca.densify, (hessian, gradient, slopes.T, room)), newton]
    blocks = ca.substitute(blocks, [one.slacks], [ca.SX.zeros(one.slacks.numel())])
    arguments = [one.start, one.previous, one.inputs, points, next_start, one.data, one.parameters]
    return ca.Function("rti_stage", arguments, blocks, {"cse": True})
