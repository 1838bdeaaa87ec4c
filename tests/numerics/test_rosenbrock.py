"""The Rosenbrock method and its linear solver, on problems with known answers."""

import casadi as ca
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from nmpc_orc.codegen.compiled import BufferedCall
from nmpc_orc.numerics.rosenbrock import Rosenbrock, rosenbrock_step
from nmpc_orc.numerics.sparse_elimination import solve_shifted

NONE = np.empty(0)


def step_of(size, equations):
    """`equations` maps the time, the states and one input to the rates and the event functions."""
    time, x, u = ca.SX.sym("time"), ca.SX.sym("x", size), ca.SX.sym("u")
    results = [ca.SX(ca.vertcat(*part)) for part in equations(time, x, u)]
    return rosenbrock_step(ca.Function("system", [time, x, u, ca.SX.sym("parameters", 0)], results))


def test_robertsons_stiff_reaction_agrees_with_scipy():
    def reaction(time, x, u):
        slow, fast = 0.04 * x[0] - 1e4 * x[1] * x[2], 3e7 * x[1] ** 2
        return [-slow, slow - fast, fast], []

    integrator = Rosenbrock(step_of(3, reaction), np.array([1e-9, 1e-13, 1e-9]), 1e-8, 1.0, 1e-9)
    rows, stop = integrator.integrate(np.array([1.0, 0, 0]), np.array([0, 40, 1e11]), np.zeros((2, 1)), NONE)
    assert stop is None
    reference = solve_ivp(
        lambda t, x: reaction(t, x, 0)[0], (0, 40), [1, 0, 0], "LSODA", rtol=1e-11, atol=1e-15
    )
    assert rows[0] == pytest.approx(reference.y[:, -1], rel=1e-7)
    assert rows.sum(axis=1) == pytest.approx(1, abs=1e-12)


def test_the_order_is_four_on_a_nonlinear_problem_that_depends_on_time():
    step = BufferedCall(step_of(1, lambda time, x, u: ([ca.cos(time) * x**2], [])))

    def error(steps):
        point = np.array([0.5, 0, np.inf])
        for end in np.linspace(0, 1, steps + 1)[1:]:
            point[:2] = step(point=point, end=end, tolerances=1)["following"][:2]
        return abs(point[0] - 1 / (2 - np.sin(1)))

    assert np.log2(error(16) / error(32)) == pytest.approx(4, abs=0.2)


@pytest.fixture(scope="module")
def falling():
    """A body whose acceleration is the input, until it reaches the ground."""
    return Rosenbrock(step_of(2, lambda time, x, u: ([x[1], u], [x[0]])), np.full(2, 1e-8), 1e-8, 0.1, 1e-9)


def test_an_event_is_dated_after_a_jump_of_the_input(falling):
    inputs = np.array([[0.0], [-2.0], [-2.0]])
    rows, stop = falling.integrate(np.array([2.0, 0]), np.array([0, 1, 2, 5.0]), inputs, NONE)
    assert rows == pytest.approx(np.array([[2, 0], [1, -2]]))
    assert stop.is_event
    assert stop.time == pytest.approx(1 + 2**0.5, abs=1e-8)
    assert -1e-8 < stop.state[0] <= 0


def test_an_interval_without_length_changes_nothing(falling):
    rows, stop = falling.integrate(np.array([2.0, 0]), np.array([1, 1, 2.0]), np.full((2, 1), -2.0), NONE)
    assert stop is None
    assert rows == pytest.approx(np.array([[2, 0], [1, -2]]), abs=1e-9)


def test_rates_that_become_undefined_are_a_failure_and_no_event():
    step = step_of(1, lambda time, x, u: ([ca.sqrt(1 - time)], [1]))
    rows, stop = Rosenbrock(step, np.full(1, 1e-8), 1e-8, 0.1, 1e-9).integrate(
        np.zeros(1), np.array([0, 0.5, 2]), np.zeros((2, 1)), NONE
    )
    assert len(rows) == 1
    assert not stop.is_event
    assert (stop.time, stop.state[0]) == pytest.approx((1, 2 / 3), abs=1e-6)


def chain(size):
    """Return the solver for rates that hold a running sum and its last value, and their Jacobian, which is dense."""
    x, right = ca.SX.sym("x", size), ca.SX.sym("right", size)
    sums = [ca.SX(0)]
    for entry in ca.vertsplit(x):
        sums.append(sums[-1] + ca.sin(entry) * entry)
    rates = ca.vertcat(*sums[1:]) * ca.fmax(x, 0.5) - sums[-1] / (1 + x**2)
    rates[0] = x[0]
    return ca.Function("solve", [x, right], [solve_shifted(rates, x, ca.SX(3), right)]), ca.Function(
        "jacobian", [x], [ca.jacobian(rates, x)]
    )


def test_the_elimination_agrees_with_a_dense_solve():
    solve, jacobian = chain(30)
    x, right = np.random.default_rng(0).uniform(0, 1, (2, 30))
    expected = np.linalg.solve(3 * np.eye(30) - jacobian(x).full(), right)
    assert solve(x, right).full().ravel() == pytest.approx(expected, rel=1e-9)


def test_the_eliminations_work_is_linear_in_the_length_of_a_chain():
    short, long = (chain(size)[0].n_instructions() for size in (30, 120))
    assert long < 4.5 * short
