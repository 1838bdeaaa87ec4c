"""The SQP method against LQR, and against IPOPT on a constrained Van der Pol oscillator."""

import casadi as ca
import numpy as np
import pytest
from scipy.linalg import solve_discrete_are

from nmpc_orc.numerics.collocation import radau
from nmpc_orc.numerics.ipopt import QUIET, succeeded
from nmpc_orc.numerics.sqp.iteration import sqp_iteration
from nmpc_orc.numerics.sqp.problem import SqpArguments, SqpStage
from nmpc_orc.numerics.sqp.real_time import Initialisation, real_time_iteration
from nmpc_orc.numerics.sqp.settings import SqpSettings
from nmpc_orc.support.digests import file_digest

STAGES = 12
STEP_S = 0.25
DEGREE = 2
SLACK_WEIGHT = 100.0
# This is the double integrator with a held input. Its states are parabolas, so the collocation is exact.
A = np.array([[1, STEP_S], [0, 1]])
B = np.array([[STEP_S**2 / 2], [STEP_S]])
P = solve_discrete_are(A, B, np.eye(2), np.eye(1))
GAIN = np.linalg.solve(1 + B.T @ P @ B, B.T @ P @ A)[0]

# The parameters are the oscillator's strength, the lowest allowed speed, and the weight of a cost exp(u).
DOUBLE_INTEGRATOR = [0.0, -50.0, 0.0]
VAN_DER_POL = [1.0, -0.6, 0.3]


def make_stage():
    """Return a stage with the LQR cost, plus P at the end of a stage that the data mark as the last."""
    start = ca.SX.sym("start", 2)
    points = ca.SX.sym("points", 2, DEGREE)
    previous, force, slack, time_scale, is_last = map(
        ca.SX.sym, ("previous", "force", "slack", "scale", "last")
    )
    parameters = ca.SX.sym("parameters", 3)
    strength, min_speed, exp_weight = ca.vertsplit(parameters)
    position, speed = ca.vertsplit(points)
    rates = ca.vertcat(speed, strength * ((1 - position**2) * speed - position) + force)
    return SqpStage(
        key=file_digest(__file__),
        start=start,
        previous_inputs=previous,
        inputs=force,
        slacks=slack,
        points=ca.vec(points),
        data=ca.vertcat(time_scale, is_last),
        parameters=parameters,
        time_scale=time_scale,
        defects=ca.vec(
            ca.horzcat(start, points) @ radau(DEGREE).differentiation - STEP_S * time_scale * rates
        ),
        constraints=min_speed - speed[-1] - slack,
        economic_cost=SLACK_WEIGHT * slack + exp_weight * ca.exp(force),
        residuals=ca.vertcat(start, force, is_last * ca.DM(np.linalg.cholesky(P).T) @ points[:, -1]),
        input_bounds=(np.array([-0.75]), np.array([0.5])),
        regularisation=ca.SX.zeros(5),
        exact_hessian_weights={0: 1.0},
        is_small=[False, False],
    )


STAGE = make_stage()


def posed(state, *branches):
    data = np.array([np.ones(STAGES), np.arange(STAGES) == STAGES - 1])
    return SqpArguments(state, 0.0, data, np.transpose(branches), np.array([[-10, 10], [-10, 10]]))


def iterated(arguments, count):
    """Return the inputs after some iterations from zeros, and the last step norm."""
    branches = arguments.parameters.shape[1]
    iteration = sqp_iteration(STAGE, STAGES, branches, SqpSettings())
    iterate = np.zeros((1 + 2 * DEGREE, STAGES * branches))
    for _ in range(count):
        iterate, step_norm, _ = iteration(*arguments, iterate, 10.0)
    return iterate.full()[0], float(step_norm)


def ipopt_inputs(arguments):
    """Solve the same problem as one NLP. Return the inputs, branch after branch, and the largest constraint value."""
    evaluate = ca.Function(
        "stage",
        [STAGE.start, STAGE.inputs, STAGE.slacks, STAGE.points, STAGE.data, STAGE.parameters],
        [STAGE.economic_cost + ca.sumsqr(STAGE.residuals), STAGE.defects, STAGE.constraints],
    ).map(STAGES)
    nlp = ca.Opti()
    total, inputs, constraints = 0, [], []
    for parameters in arguments.parameters.T:
        forces, slacks, points = (nlp.variable(rows, STAGES) for rows in (1, 1, 2 * DEGREE))
        starts = ca.horzcat(ca.DM(arguments.state), points[-2:, :-1])
        costs, defects, excess = evaluate(starts, forces, slacks, points, arguments.data, parameters)
        total += ca.sum2(costs)
        inputs.append(forces)
        constraints.append(excess)
        nlp.subject_to([ca.vec(defects) == 0, excess <= 0, slacks >= 0, nlp.bounded(-0.75, forces, 0.5)])
    for forces in inputs[1:]:
        nlp.subject_to(forces[0] == inputs[0][0])
    nlp.minimize(total)
    nlp.solver("ipopt", QUIET)
    solution = nlp.solve()
    assert succeeded(solution)
    return solution.value(ca.horzcat(*inputs)), solution.value(ca.horzcat(*constraints)).max()


def make_solver(cold_guess=0.0):
    initialisation = Initialisation(
        input_shift=np.eye(STAGES, k=1),
        point_shift=np.eye(STAGES * DEGREE, k=DEGREE),
        cold_guesses=[lambda _: [ca.DM.ones(1, STAGES) * cold_guess]],
        homotopy_guess=lambda _: [ca.DM.zeros(1, STAGES)],
    )
    return real_time_iteration(STAGE, STAGES, 1, initialisation, SqpSettings())


def test_one_iteration_on_a_linear_problem_gives_lqr():
    state = np.array([0.4, -0.1])
    inputs, _ = iterated(posed(state, DOUBLE_INTEGRATOR), count=1)
    for force in inputs:
        assert force == pytest.approx(-GAIN @ state, abs=1e-5)
        state = A @ state + B[:, 0] * force


def test_the_real_time_iteration_in_closed_loop_is_lqr():
    solver = make_solver()
    state = np.array([0.4, -0.1])
    iterate, is_solved = 0, 0
    for _ in range(10):
        iterate, is_solved = solver(*posed(state, DOUBLE_INTEGRATOR), iterate, is_solved)
        assert is_solved and float(iterate[0, 0]) == pytest.approx(-GAIN @ state, abs=1e-5)
        state = A @ state + B[:, 0] * float(iterate[0, 0])


def test_it_converges_to_ipopts_solution_of_a_constrained_nonlinear_problem():
    arguments = posed([1.0, 0.3], VAN_DER_POL)
    expected, largest_constraint = ipopt_inputs(arguments)
    assert (expected.max(), largest_constraint) == pytest.approx((0.5, 0), abs=1e-6)  # Both are active.
    inputs, step_norm = iterated(arguments, count=25)
    assert step_norm < 1e-5 and inputs == pytest.approx(expected, abs=1e-3)


def test_branches_share_their_first_input_as_in_ipopts_solution():
    arguments = posed([0.3, 0.1], VAN_DER_POL, DOUBLE_INTEGRATOR)
    inputs, _ = iterated(arguments, count=15)
    assert inputs == pytest.approx(ipopt_inputs(arguments)[0], abs=1e-3)
    assert abs(inputs[1] - inputs[STAGES + 1]) > 0.05


def test_a_cold_start_finds_the_first_input():
    arguments = posed([0.5, 0.1], VAN_DER_POL)
    iterate, is_solved = make_solver()(*arguments, 0, 0)
    assert is_solved and float(iterate[0, 0]) == pytest.approx(ipopt_inputs(arguments)[0][0], abs=0.01)


def test_the_homotopy_recovers_from_a_failed_cold_start():
    """Its result need not be optimal yet, but it nearly obeys the dynamics at full speed."""
    arguments = posed([0.5, 0.1], VAN_DER_POL)
    iterate, is_solved = make_solver(cold_guess=np.nan)(*arguments, 0, 0)
    defects = ca.Function(
        "defects", [STAGE.start, STAGE.inputs, STAGE.points, STAGE.data, STAGE.parameters], [STAGE.defects]
    ).map(STAGES)
    starts = ca.horzcat(ca.DM(arguments.state), iterate[-2:, :-1])
    left = defects(starts, iterate[0, :], iterate[1:, :], arguments.data, VAN_DER_POL)
    assert is_solved and np.abs(left.full()).max() < 0.02  # The constant guess leaves 0.1.


def test_a_state_that_is_not_finite_gives_no_solution():
    _, is_solved = make_solver()(*posed([np.nan, 0.0], VAN_DER_POL), 0, 0)
    assert not is_solved
