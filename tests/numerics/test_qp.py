"""The QP solvers on the double integrator: against LQR, and with constraints against SciPy's SLSQP.

tests/export/test_qp_kernel.py has random, badly scaled and infeasible problems.
"""

import numpy as np
import pytest
from scipy.linalg import block_diag, solve_discrete_are
from scipy.optimize import minimize

from nmpc_orc.numerics.qp import QpSizes, hpipm, qp_solver

A = np.array([[1.0, 0.5], [0.0, 1.0]])
B = np.array([[0.125], [0.5]])
Q = np.diag([1.0, 0.1])
R = np.array([[0.5]])
P = solve_discrete_are(A, B, Q, R)
START = np.array([2.0, 0.0])
STAGES = 10

each_solver = pytest.mark.parametrize("make_solver", [qp_solver, hpipm])


def optimal_inputs(make_solver, max_input, max_speed):
    """Minimise the LQR cost with the terminal weight P. The QP starts at 0, so its state is x - START."""
    dynamics = np.hstack([A, B])
    origin = np.append(START, 0)
    hessians = [block_diag(Q, R)] * STAGES
    hessians[-1] = hessians[-1] + dynamics.T @ P @ dynamics
    jacobian = np.vstack([dynamics, -dynamics[1]])  # The constraint keeps the next speed above -max_speed.
    rhs = np.append(START - A @ START, max_speed + A[1] @ START)
    solution, is_solved, _ = make_solver(QpSizes(nx=2, nu=1, nbu=1, ng=1), STAGES)(
        np.hstack(hessians),
        np.column_stack([hessian @ origin for hessian in hessians]),
        np.tile(jacobian.T, STAGES),
        np.tile(rhs[:, None], STAGES),
        -max_input,
        max_input,
    )
    assert float(is_solved) > 0
    return solution.full()[2]


def simulated(inputs):
    states = [START]
    for value in inputs:
        states.append(A @ states[-1] + B[:, 0] * value)
    return np.array(states)


@each_solver
def test_without_active_constraints_it_is_lqr(make_solver):
    gain = np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)
    inputs = optimal_inputs(make_solver, max_input=50, max_speed=50)
    assert inputs == pytest.approx(-simulated(inputs)[:-1] @ gain[0], abs=1e-5)


@each_solver
def test_with_active_constraints_it_agrees_with_slsqp(make_solver):
    def cost(inputs):
        *states, last = simulated(inputs)
        return sum(state @ Q @ state for state in states) + R[0, 0] * inputs @ inputs + last @ P @ last

    expected = minimize(
        cost,
        np.zeros(STAGES),
        method="SLSQP",
        bounds=[(-0.8, 0.8)] * STAGES,
        constraints={"type": "ineq", "fun": lambda inputs: simulated(inputs)[1:, 1] + 0.6},
        tol=1e-11,
    ).x
    assert (expected.min(), simulated(expected)[:, 1].min()) == pytest.approx((-0.8, -0.6))
    assert optimal_inputs(make_solver, max_input=0.8, max_speed=0.6) == pytest.approx(expected, abs=1e-4)
