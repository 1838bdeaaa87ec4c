"""The iterative linear-quadratic regulator (iLQR) with bounds on the inputs, also called control-limited iLQR.

The problem has N stages, with the states x_i and the inputs u_i:

    minimise    the sum over i of  l_i(x_i, u_i)
    subject to  x_(i+1) = f_i(x_i, u_i),   x_0 given,   lower_i <= u_i <= upper_i

One iteration starts from a rollout, which is a simulation under the present inputs. Around it, the dynamics are
linearised and the cost is made quadratic. In the deviations dx and du from the rollout,

    dx_(i+1) = A dx + B du

The *backward pass* is a Riccati recursion. V(dx) is the optimal cost to go, and Q(dx, du) = l + V(A dx + B du) is the
cost to go under any input. Subscripts are derivatives. From the last stage to the first, with Q_uu standing for its
regularised form Q_uu + diag(mu):

    k    = the du that minimises  du' Q_uu du / 2 + Q_u' du  within the bounds and the trust region
    K    = -Q_uu^-1 Q_ux  for the free inputs, which are strictly inside their bounds after k, and 0 for the others
    V_x  = Q_x + K' (Q_u + Q_uu k) + Q_ux' k
    V_xx = Q_xx + Q_ux' K

The *forward pass* is a new rollout, under the control law du = alpha k + K dx with a step length alpha. The caller
makes it with its own simulator, and decides whether to accept it.

A stage may consist of several integration steps, over which its input is held. Each step has its own A and B, and a
cost on the state at its end. A terminal cost is part of the cost of the last step.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np


class LinearStep(NamedTuple):
    """One integration step dx+ = A dx + B du, with the gradient and the Hessian of a cost on its end state x+."""

    A: np.ndarray
    B: np.ndarray
    l_x: np.ndarray
    l_xx: np.ndarray


class LqStage(NamedTuple):
    """The linear-quadratic model of one stage around a rollout."""

    steps: Sequence[LinearStep]
    """The integration steps, in the order of time."""
    l_z: np.ndarray
    """The gradient of a cost on z = (x, u), the stage's initial state and its input. It adds to the steps' costs."""
    l_zz: np.ndarray
    """The Hessian of that cost."""


class IlqrLaw(NamedTuple):
    """The control law that a backward pass finds. Each array has a row for each stage."""

    states: np.ndarray
    """The rollout's state at the start of each stage."""
    inputs: np.ndarray
    """The rollout's inputs."""
    k: np.ndarray
    """The feedforward steps."""
    K: np.ndarray
    """The feedback gains."""
    lower: np.ndarray
    upper: np.ndarray

    def input_at(self, stage: int, state: np.ndarray, step_length: float = 1.0) -> np.ndarray:
        """Return the input that the forward pass applies in a stage which starts from `state`."""
        change = step_length * self.k[stage] + self.K[stage] @ (state - self.states[stage])
        return np.clip(self.inputs[stage] + change, self.lower[stage], self.upper[stage])


def backward_pass(
    linearise: Callable[[int], LqStage],
    states: np.ndarray,
    inputs: np.ndarray,
    bounds: tuple[np.ndarray, np.ndarray],
    regularisation: np.ndarray,
    trust_radius: float = np.inf,
) -> IlqrLaw:
    """Return the control law that follows from the regularised linear-quadratic model around a rollout.

    Args:
        linearise: Returns the model of the stage with a given index. It is called once for each stage, from the last
            to the first, so that a long problem's Jacobians are never all in memory.
        states: The rollout's state at the start of each stage.
        inputs: The rollout's inputs, with a row for each stage.
        bounds: The lower and the upper bounds, each in the shape of `inputs`.
        regularisation: The Levenberg-Marquardt terms mu, in the shape of `inputs`. A larger one shortens that
            input's step. They must make Q_uu positive definite.
        trust_radius: The largest feedforward step of any input. An input that only this limits still counts as free.
    """
    (stage_count, nu), nx = inputs.shape, states.shape[1]
    law = IlqrLaw(states, inputs, np.zeros((stage_count, nu)), np.zeros((stage_count, nu, nx)), *bounds)
    x, u = slice(nx), slice(nx, None)
    # The gradient and the Hessian of the cost to go with respect to z = (x, u). Between stages they are V_x and V_xx.
    Q_z = np.zeros(nx + nu)
    Q_zz = np.zeros((nx + nu, nx + nu))
    transition = np.eye(nx + nu)  # This is [[A, B], [0, I]], since the input is held.
    for index in reversed(range(stage_count)):
        stage = linearise(index)
        for step in reversed(stage.steps):
            Q_z[x] += step.l_x
            Q_zz[x, x] += step.l_xx
            transition[x, x] = step.A
            transition[x, u] = step.B
            Q_z = Q_z @ transition
            Q_zz = transition.T @ Q_zz @ transition
        Q_z += stage.l_z
        Q_zz += stage.l_zz
        Q_u = Q_z[u]
        Q_uu = Q_zz[u, u] + np.diag(regularisation[index])
        Q_ux = Q_zz[u, x]

        lower = law.lower[index] - inputs[index]
        upper = law.upper[index] - inputs[index]
        k = solve_box_qp(Q_uu, Q_u, *np.clip([lower, upper], -trust_radius, trust_radius))
        free = (k > lower) & (k < upper)
        K = law.K[index]
        K[free] = -np.linalg.solve(Q_uu[np.ix_(free, free)], Q_ux[free])
        law.k[index] = k

        Q_z[x] += (Q_u + Q_uu @ k) @ K + k @ Q_ux
        Q_zz[x, x] += Q_ux.T @ K
        Q_z[u] = Q_zz[u] = Q_zz[:, u] = 0
        Q_zz = (Q_zz + Q_zz.T) / 2
    return law


def solve_box_qp(
    hessian: np.ndarray, gradient: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> np.ndarray:
    """Minimise v' hessian v / 2 + gradient' v for lower <= v <= upper, by the projected Newton method.

    For n variables it makes n + 1 iterations: one for each bound that may become active, and a last solve. It has no
    line search, so the result lies in the box but need not be the minimum. That is enough
    for the few inputs of a stage.
    """
    solution = np.clip(0, lower, upper)
    for _ in range(len(solution) + 1):
        local_gradient = gradient + hessian @ solution
        is_held_at_lower = (solution <= lower) & (local_gradient > 0)
        is_held_at_upper = (solution >= upper) & (local_gradient < 0)
        free = ~(is_held_at_lower | is_held_at_upper)
        solution[free] -= np.linalg.solve(hessian[np.ix_(free, free)], local_gradient[free])
        solution = solution.clip(lower, upper)
    return solution


def adapted_regularisation(
    regularisation: np.ndarray, du: np.ndarray, previous_du: np.ndarray, growth: float, decay: float
) -> np.ndarray:
    """Return the regularisation of each input for the next iteration, from its last two accepted steps.

    An input whose step changed sign has overshot, so its term is multiplied by `growth`. The others could move faster,
    and theirs are multiplied by `decay`.
    """
    return regularisation * np.where(du * previous_du < 0, growth, decay)
