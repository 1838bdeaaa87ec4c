"""The extended Kalman filter on textbook problems, against SciPy and a linear filter in NumPy."""

import casadi as ca
import numpy as np
import pytest
from scipy.linalg import expm, solve_discrete_are

from nmpc_orc.codegen.tracing import call
from nmpc_orc.numerics import kalman

# A damped oscillator that a force drives through a lag. Its position and its velocity are measured.
A = np.array([[0.0, 1.0, 0.0], [-2.0, -0.4, 1.0], [0.0, 0.0, -1.5]])
B = np.array([0.0, 0.0, 1.5])
C = np.eye(3)[:2]
OUTPUT = np.array([1.0, -2.0, 0.5])
PROCESS_NOISE = np.array([0.02, 0.1, 0.3])
NOISE_STDS = np.array([0.05, 0.2])
STEP_S = 0.1
NO_CONSTANTS = np.empty(0)
UNBOUNDED = np.tile([-np.inf, np.inf], (3, 1))

# This is the exact discretisation for an input that is constant over a step.
_EXACT = expm(STEP_S * np.block([[A, B[:, None]], [np.zeros((1, 4))]]))
F, G = _EXACT[:3, :3], _EXACT[:3, 3]
Q = np.diag(PROCESS_NOISE**2 * STEP_S)
R = np.diag(NOISE_STDS**2)


def system_of(rates, size, measured, outputs=lambda x: x):
    x, u = ca.SX.sym("x", size), ca.SX.sym("u")
    equations = ca.Function("system", [x, u, ca.SX.sym("p", 0)], [rates(x, u), outputs(x)])
    return kalman.FilterSystem(equations, measured, uncertain_input=0)


OSCILLATOR = system_of(lambda x, u: ca.DM(A) @ x + ca.DM(B) * u, 3, [0, 1], lambda x: ca.dot(OUTPUT, x))


def predictor(system, substeps=1):
    return kalman.prediction_function(kalman.substep_function(system, kalman.KalmanTuning()), substeps)


def test_the_gain_converges_to_that_of_the_riccati_equation():
    predict, update = predictor(OSCILLATOR), kalman.update_function(OSCILLATOR)
    zero, covariance = np.zeros(3), np.eye(3)
    for _ in range(200):
        _, prior, _ = call(
            predict, zero, covariance, 0.0, 0.0, NO_CONSTANTS, UNBOUNDED, PROCESS_NOISE, STEP_S
        )
        _, covariance = call(update, zero, prior, np.zeros(2), NOISE_STDS, NO_CONSTANTS, UNBOUNDED)
    # From a mean of zero, a unit measurement moves the mean by one column of the gain.
    gain = [call(update, zero, prior, unit, NOISE_STDS, NO_CONSTANTS, UNBOUNDED)[0] for unit in np.eye(2)]

    riccati = solve_discrete_are(F.T, C.T, Q, R)
    assert prior == pytest.approx(riccati, rel=1e-5)
    assert np.transpose(gain) == pytest.approx(riccati @ C.T @ np.linalg.inv(C @ riccati @ C.T + R), rel=1e-5)


def test_it_is_the_linear_filter_with_an_uncertain_input_and_lost_measurements():
    predict, update = predictor(OSCILLATOR, substeps=2), kalman.update_function(OSCILLATOR)
    rng, input_std = np.random.default_rng(0), 0.7
    mean = expected_mean = np.array([1.0, 0.0, -1.0])
    covariance = expected_covariance = np.diag([1.0, 2.0, 3.0])
    for sample in range(20):
        forces, measurements = rng.normal(size=2), rng.normal(size=2)
        is_present = np.array([sample % 3 > 0, sample % 4 > 0])
        *prior, _ = call(
            predict, mean, covariance, input_std, forces[None], NO_CONSTANTS, UNBOUNDED, PROCESS_NOISE, STEP_S
        )
        received = np.where(is_present, measurements, np.nan)
        mean, covariance = call(update, *prior, received, NOISE_STDS, NO_CONSTANTS, UNBOUNDED)

        # The input's error is the same in both substeps.
        error_gain = (F @ G + G) * input_std
        m = F @ (F @ expected_mean + G * forces[0]) + G * forces[1]
        P = F @ (F @ expected_covariance @ F.T + Q) @ F.T + Q + np.outer(error_gain, error_gain)
        H = C[is_present]
        K = P @ H.T @ np.linalg.inv(H @ P @ H.T + np.diag(NOISE_STDS[is_present] ** 2))
        expected_mean = m + K @ (measurements[is_present] - H @ m)
        expected_covariance = P - K @ H @ P
        assert mean == pytest.approx(expected_mean, abs=1e-5)
        assert covariance == pytest.approx(expected_covariance, abs=1e-5)

    output, variance = call(kalman.output_function(OSCILLATOR), mean, covariance, 0.0, NO_CONSTANTS)
    assert (output, variance) == pytest.approx((OUTPUT @ mean, OUTPUT @ covariance @ OUTPUT))


def test_a_nonlinear_prediction_follows_the_exact_solution():
    """dx/dt = -x^2 has the solution x0 / (1 + x0 t), whose derivative by x0 is 1/4 at x0 = t = 1."""
    predict = predictor(system_of(lambda x, u: -(x**2), 1, [0]), substeps=100)
    mean, variance, _ = call(
        predict, 1.0, 0.04, 0.0, np.zeros((1, 100)), NO_CONSTANTS, UNBOUNDED[:1], 0.0, 0.01
    )
    assert mean == pytest.approx(0.5, rel=1e-4)
    assert variance == pytest.approx(0.04 / 16, rel=2e-2)


def test_a_stiff_mode_settles_in_one_substep_and_bounds_hold():
    predict = predictor(system_of(lambda x, u: 1e6 * (u - x), 1, [0]))
    assert call(predict, 5.0, 1.0, 0.0, 2.0, NO_CONSTANTS, UNBOUNDED[:1], 0.0, 0.4)[:2] == pytest.approx(
        [2, 0], abs=1e-9
    )
    assert call(predict, 5.0, 1.0, 0.0, 2.0, NO_CONSTANTS, np.array([[3.0, 9.0]]), 0.0, 0.4)[0] == 3


def test_each_squaring_divides_the_exponentials_error_by_eight():
    errors = [
        np.abs(ca.evalf(kalman.matrix_exponential(ca.SX(A), squarings)).full() - expm(A)).max()
        for squarings in (3, 4)
    ]
    assert errors[0] / errors[1] == pytest.approx(8, rel=0.1)


def test_it_can_be_traced():
    update, symbols = kalman.update_function(OSCILLATOR), ca.SX.sym("measurements", 2)
    before, after = (np.zeros(3), np.eye(3)), (NOISE_STDS, NO_CONSTANTS, UNBOUNDED)
    traced = ca.Function("traced", [symbols], call(update, *before, symbols, *after))
    measurements = np.array([np.nan, 1.0])
    assert call(traced, measurements)[0] == pytest.approx(call(update, *before, measurements, *after)[0])
