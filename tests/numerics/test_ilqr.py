"""iLQR, against SciPy's Riccati solver and against general-purpose optimisers."""

import casadi as ca
import numpy as np
import pytest
from scipy.linalg import block_diag, solve_discrete_are
from scipy.optimize import lsq_linear, minimize

from nmpc_orc.numerics.ilqr import LinearStep, adapted_regularisation, backward_pass, solve_box_qp

# A double integrator with two inputs. The cost is (x+' Q x+ + u' R u) / 2, with x+ the state after each step.
A = np.array([[1.0, 0.5], [0.0, 1.0]])
B = np.array([[0.125, 0.2], [0.5, 0.0]])
Q = np.diag([1.0, 0.3])
R = np.diag([0.2, 0.5])
START = np.array([3.0, -0.5])


def linear(state, inputs):
    """Return the next state, and its Jacobians by the state and by the inputs."""
    return A @ state + B @ inputs, A, B


def pendulum(state, inputs):
    angle = state[0]
    gravity = np.array([0, -0.3 * np.sin(angle)])
    return A @ state + B @ inputs + gravity, A + np.array([[0, 0], [-0.3 * np.cos(angle), 0]]), B


def roll_out(dynamics, law, stage_count, steps=1):
    """Return the states at the stages' starts, the inputs, the linear-quadratic stages and the cost."""
    state, starts, all_inputs, stages, cost = START, [], [], [], 0.0
    for index in range(stage_count):
        inputs = law(index, state)
        starts.append(state)
        all_inputs.append(inputs)
        linear_steps = []
        for step in range(steps):
            state, by_state, by_inputs = dynamics(state, inputs)
            transition = np.block([[by_state, by_inputs], [0 * A, np.eye(2)]])
            weight = block_diag(0 * Q, R) * (step == 0)
            l_z = state @ Q @ transition[:2] + weight @ np.append(state, inputs)
            linear_steps.append(LinearStep(transition, l_z, transition[:2].T @ Q @ transition[:2] + weight))
            cost += state @ Q @ state / 2
        stages.append(linear_steps)
        cost += inputs @ R @ inputs / 2
    return np.array(starts), np.array(all_inputs), stages, cost


def solve(dynamics, stage_count, iterations, bound=np.inf, steps=1, regularisation=0.0, trust_radius=np.inf):
    """Iterate with full steps from inputs of zero. Return the last control law and its inputs."""
    states, inputs, stages, _ = roll_out(dynamics, lambda *_: np.zeros(2), stage_count, steps)
    upper, terms = np.full(inputs.shape, bound), np.full(inputs.shape, regularisation)
    for _ in range(iterations):
        law = backward_pass(stages.__getitem__, states, inputs, (-upper, upper), terms, trust_radius, {0})
        states, inputs, stages, _ = roll_out(dynamics, law.input_at, stage_count, steps)
    return law, inputs


def solve_by_quasi_newton(dynamics, stage_count, bound, steps=1):
    def cost(flat):
        return roll_out(dynamics, lambda index, _: flat.reshape(-1, 2)[index], stage_count, steps)[-1]

    bounds = [(-bound, bound)] * 2 * stage_count
    result = minimize(cost, np.zeros(2 * stage_count), method="L-BFGS-B", bounds=bounds, tol=1e-14)
    return result.x.reshape(-1, 2)


def test_one_iteration_on_a_long_linear_problem_gives_the_lqr():
    riccati = solve_discrete_are(A, B, Q, R)
    gain = -np.linalg.solve(R + B.T @ riccati @ B, B.T @ riccati @ A)
    law, inputs = solve(linear, stage_count=60, iterations=1)
    assert law.K[0] == pytest.approx(gain, abs=1e-10)
    assert inputs[0] == pytest.approx(gain @ START, abs=1e-10)
    # The cost here leaves out the initial state's own term.
    assert law.cost_to_go(0, np.zeros(2)) == pytest.approx(-START @ (riccati - Q) @ START / 2)


def test_bounded_inputs_converge_to_the_solution_of_bounded_least_squares():
    count, bound = 12, 0.6
    powers = [np.linalg.matrix_power(A, exponent) for exponent in range(count + 1)]
    forced = np.block([[powers[i - j] @ B if j <= i else 0 * B for j in range(count)] for i in range(count)])
    root_Q, root_R = (np.kron(np.eye(count), np.sqrt(weight)) for weight in (Q, R))
    target = np.append(-root_Q @ np.vstack(powers[1:]) @ START, np.zeros(2 * count))
    expected = lsq_linear(np.vstack([root_Q @ forced, root_R]), target, (-bound, bound), method="bvls").x
    law, inputs = solve(linear, count, iterations=20, bound=bound)
    assert inputs.ravel() == pytest.approx(expected, abs=1e-8)
    is_saturated = np.abs(inputs) == bound
    assert 0 < is_saturated.sum() < is_saturated.size
    assert not law.K[is_saturated].any()


def test_a_nonlinear_problem_with_held_inputs_agrees_with_a_quasi_newton_method():
    _, inputs = solve(pendulum, 5, iterations=150, bound=0.8, steps=2, regularisation=1.0, trust_radius=0.3)
    assert inputs == pytest.approx(solve_by_quasi_newton(pendulum, 5, 0.8, steps=2), abs=1e-4)


def test_the_trust_region_limits_the_feedforward_steps_and_keeps_the_feedback():
    free, _ = solve(linear, 10, iterations=1)
    limited, _ = solve(linear, 10, iterations=1, trust_radius=0.1)
    assert np.abs(limited.k).max() == 0.1 < np.abs(free.k).max()
    assert pytest.approx(free.K) == limited.K


def test_the_box_qp_moves_the_free_variable_to_make_up_for_the_bounded_one():
    # The unconstrained minimum is at (2, 0). With the first variable held at 1, the second is best at 0.5.
    hessian, ones = ca.SX(np.array([[2.0, 1.0], [1.0, 2.0]])), ca.SX.ones(2)
    assert ca.evalf(solve_box_qp(hessian, ca.SX([-4.0, -2.0]), -ones, ones)).nonzeros() == pytest.approx(
        [1, 0.5]
    )


def test_regularisation_grows_only_where_a_step_changes_sign():
    adapted = adapted_regularisation(np.ones(3), np.array([1, -1, 1]), np.array([1, 1, 0]), 2.0, 0.5)
    assert adapted.tolist() == [0.5, 2.0, 0.5]
