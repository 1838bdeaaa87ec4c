"""The QP of a multi-stage NMPC, whose scenario tree branches only at the first stage.

Each branch b has a QP of its own. They are coupled by the non-anticipativity constraint: all have the same first
inputs. Here that is a quadratic penalty with a large weight W on the inputs u_b and their steps du_b:

    W / 2 * the sum over b of |u_b + du_b - the mean over the branches of (u + du)|^2

The branches' stages are joined into one chain of wider stages, so that the same Riccati solver applies.
"""

import casadi as ca
import numpy as np

from nmpc_orc.numerics.qp import QpSizes, qp_solver


def solve_branches(
    sizes: QpSizes, qps: list[list[ca.MX]], first_inputs: ca.MX, weight: float
) -> tuple[list[ca.MX], ca.MX]:
    """Return each branch's solution, and whether the joint QP was solved.

    `qps` has the arguments of `qp_solver` for each branch, and `first_inputs` has a column u_b for each. A single
    branch is passed to the solver as it is.
    """
    branches = len(qps)
    stages = qps[0][1].size2()
    joint_sizes = QpSizes(*(size * branches for size in sizes))
    order = _interleaved(branches, sizes.nx, sizes.nbu, sizes.nu - sizes.nbu)
    arguments = qps[0]
    if branches > 1:
        join = _joining_function(sizes, branches, order).map(stages)
        hessians, gradients, *constraints = join(*(block for qp in qps for block in qp))
        inputs = slice(joint_sizes.nx, joint_sizes.nx + joint_sizes.nbu)  # They are in the first stage.
        penalty = weight * np.kron(np.eye(branches) - 1 / branches, np.eye(sizes.nbu))
        hessians[inputs, inputs] += penalty
        gradients[inputs, 0] += ca.DM(penalty) @ ca.vec(first_inputs)
        arguments = [hessians, gradients, *constraints]
    solution, iterations, work = qp_solver(joint_sizes, stages)(*arguments)
    # The second term is always 0. It makes the result depend on the work space, as `qp_solver` requires.
    is_solved = (iterations > 0) + (work[0] < -ca.inf)
    return ca.vertsplit(solution[np.argsort(order).tolist(), :], sizes.nx + sizes.nu), is_solved


def _joining_function(sizes: QpSizes, branches: int, order: list[int]) -> ca.Function:
    """Return the function from one stage's blocks in each branch to the blocks of the joint stage.

    `order` sorts the variables, so that all states come first, then all inputs, and then all slacks.
    """
    shapes = sizes.argument_shapes(stages=1)
    qps = [[ca.SX.sym(name, *shape) for name, shape in shapes.items()] for _ in range(branches)]
    hessians, gradients, jacobians, rhs, lbu, ubu = zip(*qps, strict=True)
    row_order = _interleaved(branches, sizes.nx, sizes.ng)
    control_order = _interleaved(branches, sizes.nbu, sizes.nu - sizes.nbu)
    joint = (
        ca.diagcat(*hessians)[order, order],
        ca.vertcat(*gradients)[order],
        ca.diagcat(*jacobians)[order, row_order],
        ca.vertcat(*rhs)[row_order],
        ca.vertcat(*lbu)[control_order],
        ca.vertcat(*ubu),
    )
    return ca.Function("join", [block for qp in qps for block in qp], list(map(ca.densify, joint)))


def _interleaved(branches: int, *part_sizes: int) -> list[int]:
    """Return the indices that sort a vector by part, when it is sorted by branch.

    With two branches and the parts x and u, they turn (x1, u1, x2, u2) into (x1, x2, u1, u2).
    """
    part_of_entry = np.repeat(range(len(part_sizes)), part_sizes)
    return np.argsort(np.tile(part_of_entry, branches), kind="stable").tolist()
