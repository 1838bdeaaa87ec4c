"""The continuous-discrete extended Kalman filter (EKF), as CasADi functions that can be traced and compiled.

The system has the state x, the known inputs u and the parameters p:

    dx/dt = f(x, u + e b, p) + w        w is white, with the spectral density diag(q^2)
    y_i = x_j(i) + v_i                  v_i is independent, with the standard deviation r_i

Each measurement y_i reads one state directly. A sensor with a lag is therefore modelled as a state of its own. The
scalar e is the error of one uncertain input, which the unit vector b selects. It has the standard deviation s, is
constant during a prediction, and is independent from one prediction to the next.

The estimate has the mean m and the covariance P. A prediction consists of substeps of length h, during each of which
u is constant. It carries the joint covariance S of (x, e), which starts as diag(P, s^2). With the Jacobians
A = df/dx and B = df/du b at the mean, one matrix exponential gives the step of the mean and the transition matrix.
The process noise is added to first order in h:

    expm(h [[A, B, f], [0, 0, 0], [0, 0, 0]]) = [[F, G, d], [0, 1, 0], [0, 0, 1]]

    m <- m + d,      S <- T S T' + diag(q^2 h, 0),      where T = [[F, G], [0, 1]]

The step d is that of the exponential Rosenbrock-Euler method. It is exact for a linear system, up to the error of
the exponential, and stable however stiff the system is.

The measurement update is sequential: it takes one measurement at a time, so it inverts no matrix.

    K = P[:, j] / (P[j, j] + r_i^2),      m <- m + K (y_i - m_j),      P <- P - K P[j, :]

After each substep, and once after all measurements, the mean is projected onto the states for which f is valid. The
covariance is left as it is. Every function does a fixed amount of work.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca

from nmpc_orc.codegen.algebra import clip, solved


@dataclass(frozen=True)
class KalmanTuning:
    """The settings of the discretisation. The noise levels belong to the system, and are arguments of the functions."""

    max_substep_s: float = 0.4
    """The longest time over which one linearisation is used. It is empirical: a longer one is cheaper and coarser."""
    squarings: int = 3
    """The number of squarings in the matrix exponential's method of scaling and squaring.

    Each further one costs a matrix product, and divides the error in the slow modes by about 8.
    """

    def substeps(self, duration_s: float) -> int:
        """Return the number of equal substeps into which a prediction over this time is divided."""
        return math.ceil(duration_s / self.max_substep_s)


def clipped_step(mean: ca.SX, step: ca.SX, parameters: ca.SX, bounds: ca.SX) -> ca.SX:
    """Take a step and clip the result to the bounds. This is the default projection."""
    return clip(mean + step, bounds[:, 0], bounds[:, 1])


class FilterSystem(NamedTuple):
    """The system whose state the filter estimates."""

    equations: ca.Function
    """An SX function from (x, u, p) to the rates f and to further outputs g, whose variances may be wanted."""
    measured_states: Sequence[int]
    """The index j(i) of the state that each measurement reads."""
    uncertain_input: int
    """The index of the input that has the error e."""
    project: Callable[[ca.SX, ca.SX, ca.SX, ca.SX], ca.SX] = clipped_step
    """The projection (mean, step, p, bounds) -> next mean. The columns of `bounds` are the lowest and highest x."""


def substep_function(system: FilterSystem, tuning: KalmanTuning) -> ca.Function:
    """Make the function that predicts over one substep: (moments, u, p, bounds, q, h) -> moments.

    The matrix `moments` has the joint mean (m, 0) as its first column, and the joint covariance S as the others.
    """
    mean, inputs, parameters = system.equations.sx_in()
    size = mean.numel()
    covariance = ca.SX.sym("covariance", size + 1, size + 1)
    bounds = ca.SX.sym("bounds", size, 2)
    process_noise = ca.SX.sym("process_noise", size)
    step_s = ca.SX.sym("step")

    rates, _ = system.equations(mean, inputs, parameters)
    jacobian = ca.jacobian(rates, ca.vertcat(mean, inputs[system.uncertain_input]))
    generator = ca.vertcat(ca.horzcat(jacobian, ca.sparsify(rates)), ca.SX(2, size + 2))
    exponential = matrix_exponential(generator * step_s, tuning.squarings)
    transition = exponential[:-1, :-1]
    added_noise = ca.diag(ca.vertcat(process_noise**2 * step_s, 0))
    next_covariance = _symmetric(transition @ covariance @ transition.T) + added_noise
    next_mean = system.project(mean, exponential[:size, -1], parameters, bounds)

    moments = ca.horzcat(ca.vertcat(mean, ca.SX.sym("input_error_mean")), covariance)
    next_moments = ca.horzcat(ca.vertcat(next_mean, 0), next_covariance)
    return _function(
        "ekf_substep", [moments, inputs, parameters, bounds, process_noise, step_s], [next_moments]
    )


def prediction_function(substep: ca.Function, substeps: int) -> ca.Function:
    """Chain a `substep_function`, which may be compiled, into a prediction (m, P, s, U, p, bounds, q, h) -> (m, P, c).

    The matrix U has the inputs of each substep as a column. The vector c is the covariance of x with the error e.
    """
    moments, inputs, *shared = substep.mx_in()
    size = moments.size1() - 1
    mean = ca.MX.sym("mean", size)
    covariance = ca.MX.sym("covariance", size, size)
    input_std = ca.MX.sym("input_std")
    all_inputs = ca.MX.sym("inputs", inputs.numel(), substeps)
    moments = ca.horzcat(ca.vertcat(mean, 0), ca.densify(ca.diagcat(covariance, input_std**2)))
    for inputs in ca.horzsplit(all_inputs):
        moments = substep(moments, inputs, *shared)
    results = [moments[:size, 0], moments[:size, 1:-1], moments[:size, -1]]
    return ca.Function("predict", [mean, covariance, input_std, all_inputs, *shared], results)


def update_function(system: FilterSystem) -> ca.Function:
    """Make the measurement update (m, P, y, r, p, bounds) -> (m, P). It skips a measurement that is not finite."""
    prior_mean, _, parameters = system.equations.sx_in()
    size = prior_mean.numel()
    prior_covariance = ca.SX.sym("covariance", size, size)
    bounds = ca.SX.sym("bounds", size, 2)
    measurements = ca.SX.sym("measurements", len(system.measured_states))
    noise_stds = ca.SX.sym("noise_stds", len(system.measured_states))

    mean, covariance = prior_mean, prior_covariance
    for i, j in enumerate(system.measured_states):
        is_present = ca.fabs(measurements[i]) < ca.inf
        column = covariance[:, j]
        gain = column * ca.if_else(is_present, 1 / (column[j] + noise_stds[i] ** 2), 0)
        mean = mean + gain * ca.if_else(is_present, measurements[i] - mean[j], 0)
        covariance = _symmetric(covariance - gain @ column.T)
    mean = system.project(prior_mean, mean - prior_mean, parameters, bounds)
    arguments = [prior_mean, prior_covariance, measurements, noise_stds, parameters, bounds]
    return _function("ekf_update", arguments, [mean, covariance])


def output_function(system: FilterSystem) -> ca.Function:
    """Make the function (m, P, u, p) -> (g, the variances of g), which are the diagonal of C P C' with C = dg/dx."""
    mean, inputs, parameters = system.equations.sx_in()
    covariance = ca.SX.sym("covariance", mean.numel(), mean.numel())
    _, outputs = system.equations(mean, inputs, parameters)
    jacobian = ca.jacobian(outputs, mean)
    # Rounding could make a tiny variance negative.
    variances = ca.fabs(ca.sum2((jacobian @ covariance) * jacobian))
    return _function("ekf_outputs", [mean, covariance, inputs, parameters], [outputs, variances])


def matrix_exponential(matrix: ca.SX, squarings: int) -> ca.SX:
    """Approximate exp(matrix) by scaling and squaring, with the Padé approximant (I - 2Z/3 + Z^2/6)^-1 (I + Z/3).

    That approximant is L-stable: it tends to 0 for a very fast mode, so a fixed number of squarings is enough.
    """
    scaled = matrix / 2**squarings
    identity = ca.SX.eye(matrix.size1())
    result = ca.sparsify(solved(identity + scaled @ (scaled / 6 - 2 / 3 * identity), identity + scaled / 3))
    for _ in range(squarings):
        result = result @ result
    return result


def _symmetric(matrix: ca.SX) -> ca.SX:
    """Mirror the lower triangle, which halves the work and keeps a covariance exactly symmetric."""
    return ca.tril2symm(ca.tril(matrix))


def _function(name: str, arguments: list[ca.SX], results: list[ca.SX]) -> ca.Function:
    """Make a function with dense results, in which common subexpressions are computed once."""
    return ca.Function(name, arguments, list(map(ca.densify, results)), {"cse": True})
