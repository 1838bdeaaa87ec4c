"""One stage's part of a Gauss-Newton SQP iteration, with the collocation states condensed out.

The symbols are those of `problem`. Let z be the step of the stage's QP variables. The linearised collocation equations
G + G_z z + G_w dw = 0 give the step of the collocation states:

    dw = E [1; z],  with the expansion matrix E = -G_w^-1 [G, G_z]

Putting that into the linearisation of any function f leaves a value and a Jacobian in z alone:

    f + f_z z + f_w dw = (f + f_w E[:, 0]) + (f_z + f_w E[:, 1:]) z

So the QP has only states, inputs and slacks. The collocation states stay in the iterate, and E updates them after the
QP is solved. This is known as lifted collocation. With the condensed Jacobian J of the residuals, the Hessian is
2 J' J plus a diagonal.
"""

import casadi as ca
import numpy as np

from nmpc_orc.codegen.algebra import solved
from nmpc_orc.numerics.sqp.problem import SqpStage


def newton_step(stage: SqpStage, max_change: float) -> ca.Function:
    """Return the function (x_k, u_(k-1), u_k, w_k, d_k, p) -> w_k after one Newton step on G = 0.

    The step comes before each linearisation. It brings a stiff system's fast states back to their slow manifold, and
    the SQP iteration diverges if it linearises away from that. The step is shortened so that no small state changes by
    more than the fraction `max_change` of its value.
    """
    step = -solved(ca.jacobian(stage.defects, stage.points), stage.defects)
    small = np.flatnonzero(np.tile(stage.is_small, stage.degree)).tolist()
    largest_change = ca.mmax(ca.fabs((step / stage.points)[small])) if small else 0
    points = stage.points + step * max_change / ca.fmax(max_change, largest_change)
    arguments = [stage.start, stage.previous_inputs, stage.inputs, stage.points, stage.data, stage.parameters]
    return ca.Function("rti_newton", arguments, [points], {"cse": True})


def linearisation(stage: SqpStage) -> ca.Function:
    """Return the function (x_k, u_(k-1), u_k, w_k, x_(k+1), d_k, p) -> (H, g, [A; C]', [a; c], E).

    The first four results are the stage's blocks of the QP in `numerics.qp`. The slacks are linearised at 0, so their
    steps in the QP are their values, and the iterate need not hold them.
    """
    variables = stage.qp_variables
    nz = variables.numel()
    right_sides = ca.horzcat(stage.defects, ca.jacobian(stage.defects, variables))
    expansion = -solved(ca.jacobian(stage.defects, stage.points), right_sides)

    def condensed(expression: ca.SX) -> tuple[ca.SX, ca.SX]:
        """Return the value and the Jacobian in z, with the step of the collocation states put in."""
        jacobian = ca.jacobian(expression, ca.vertcat(variables, stage.points))
        through_points = jacobian[:, nz:] @ expansion
        return expression + through_points[:, 0], jacobian[:, :nz] + through_points[:, 1:]

    # The QP's next state is (x_(k+1), u_k), and the general constraints follow its rows.
    next_start = ca.SX.sym("next_start", stage.start.numel())
    values, jacobian = condensed(ca.vertcat(stage.end, stage.inputs, stage.constraints))
    rhs = ca.vertcat(next_start, stage.inputs, ca.SX.zeros(stage.constraints.numel())) - values

    residuals, residual_jacobian = condensed(stage.residuals)
    _, cost_jacobian = condensed(stage.economic_cost)
    gradient = cost_jacobian.T + 2 * residual_jacobian.T @ residuals
    hessian = 2 * residual_jacobian.T @ residual_jacobian + ca.diag(_added_diagonal(stage))

    results = [*map(ca.densify, (hessian, gradient, jacobian.T, rhs)), expansion]
    results = ca.substitute(results, [stage.slacks], [ca.SX.zeros(stage.slacks.numel())])
    arguments = [stage.start, stage.previous_inputs, stage.inputs, stage.points, next_start]
    return ca.Function("rti_stage", [*arguments, stage.data, stage.parameters], results, {"cse": True})


def _added_diagonal(stage: SqpStage) -> ca.SX:
    """Return what is added to the Gauss-Newton Hessian: the regularisation, and the chosen exact second derivatives."""
    diagonal = stage.regularisation
    for index, weight in stage.exact_hessian_weights.items():
        second_derivative, _ = ca.hessian(stage.economic_cost, stage.inputs[index])
        unit_vector = ca.jacobian(stage.qp_variables, stage.inputs[index])
        diagonal = diagonal + weight * ca.fabs(second_derivative) * unit_vector
    return diagonal
