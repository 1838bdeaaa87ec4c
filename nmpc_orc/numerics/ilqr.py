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
makes it with its own simulator, and decides whether to accept it. It can decide that for one part of a long problem at
a time, since V tells what a deviation at the end of that part will cost later.

A stage may consist of several integration steps, over which its input is held. Each step is described in z = (x, u).
"""

import functools
from collections.abc import Callable, Container, Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np

from nmpc_orc.codegen.algebra import clip, solved
from nmpc_orc.codegen.compiled import BufferedCall, compiled


class LinearStep(NamedTuple):
    """The linear-quadratic model of one integration step, in the deviation of z = (x, u) at the step's start."""

    transition: np.ndarray
    """The matrix [[A, B], [0, I]], which gives that deviation at the step's end."""
    l_z: np.ndarray
    """The gradient of the step's cost."""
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
    values: dict[int, tuple[np.ndarray, np.ndarray]]
    """V_x and V_xx at the start of some stages, by their indices."""

    def input_at(self, stage: int, state: np.ndarray, step_length: float = 1.0) -> np.ndarray:
        """Return the input that the forward pass applies in a stage which starts from `state`."""
        change = step_length * self.k[stage] + self.K[stage] @ (state - self.states[stage])
        return np.minimum(np.maximum(self.inputs[stage] + change, self.lower[stage]), self.upper[stage])

    def cost_to_go(self, stage: int, state: np.ndarray) -> float:
        """Return V(dx) - V(0) at the start of a stage in `values`. After the last stage it is 0."""
        if stage == len(self.inputs):
            return 0.0
        V_x, V_xx = self.values[stage]
        dx = state - self.states[stage]
        return float(dx @ (V_x + V_xx @ dx / 2))


def backward_pass(
    linearise: Callable[[int], Sequence[LinearStep]],
    states: np.ndarray,
    inputs: np.ndarray,
    bounds: tuple[np.ndarray, np.ndarray],
    regularisation: np.ndarray,
    trust_radius: float = np.inf,
    value_stages: Container[int] = (),
) -> IlqrLaw:
    """Return the control law that follows from the regularised linear-quadratic model around a rollout.

    Args:
        linearise: Returns the steps of the stage with a given index, in the order of time. It is called once for each
            stage, from the last to the first, so that a long problem's Jacobians are never all in memory.
        states: The rollout's state at the start of each stage.
        inputs: The rollout's inputs, with a row for each stage.
        bounds: The lower and the upper bounds, each in the shape of `inputs`.
        regularisation: The Levenberg-Marquardt terms mu, in the shape of `inputs`. A larger one shortens that
            input's step. They must make Q_uu positive definite.
        trust_radius: The largest feedforward step of any input. An input that only this limits still counts as free.
        value_stages: The stages for which the law keeps the cost to go.
    """
    (stage_count, nu), nx = inputs.shape, states.shape[1]
    law = IlqrLaw(states, inputs, np.zeros((stage_count, nu)), np.zeros((stage_count, nu, nx)), *bounds, {})
    x, u = slice(nx), slice(nx, None)
    minimise = BufferedCall(_input_step(nu))
    minimise.inputs["trust_radius"][:] = trust_radius
    lower, upper = law.lower - inputs, law.upper - inputs
    V_x, V_xx = np.zeros(nx), np.zeros((nx, nx))
    for index in reversed(range(stage_count)):
        # Q_z and Q_zz are the derivatives of the cost to go. At the stage's end, that does not depend on its input.
        Q_z, Q_zz = V_x, V_xx
        for step in reversed(linearise(index)):
            transition = step.transition[: len(Q_z)]
            Q_z = Q_z @ transition + step.l_z
            Q_zz = transition.T @ Q_zz @ transition + step.l_zz
        found = minimise(
            Q_uu=Q_zz[u, u], Q_u=Q_z[u], mu=regularisation[index], lower=lower[index], upper=upper[index]
        )
        Q_ux = Q_zz[u, x]
        k = law.k[index] = found["k"]
        K = law.K[index] = -found["inverse"].reshape(nu, nu) @ Q_ux
        V_x = Q_z[x] + found["gradient"] @ K + k @ Q_ux
        V_xx = Q_zz[x, x] + Q_ux.T @ K
        V_xx = (V_xx + V_xx.T) / 2
        if index in value_stages:
            law.values[index] = V_x, V_xx
    return law


@functools.cache
def _input_step(nu: int) -> ca.Function:
    """Make the function that minimises Q over one stage's du. NumPy would take ten times as long for so few inputs.

    It returns k, the gradient Q_u + Q_uu k there, and the inverse of Q_uu for the free inputs, with 0 for the others.
    """
    given = {"Q_uu": ca.SX.sym("Q_uu", nu, nu), "trust_radius": ca.SX.sym("trust_radius")}
    given |= {name: ca.SX.sym(name, nu) for name in ("Q_u", "mu", "lower", "upper")}
    Q_uu, radius, Q_u, mu, lower, upper = given.values()
    hessian = Q_uu + ca.diag(mu)
    k = solve_box_qp(hessian, Q_u, clip(lower, -radius, radius), clip(upper, -radius, radius))
    inverse = _solve_for_free(hessian, ca.SX.eye(nu), (k > lower) * (k < upper))
    results = {"k": k, "gradient": Q_u + hessian @ k, "inverse": ca.densify(inverse)}
    return compiled(ca.Function("input_step", given | results, list(given), list(results)))


def solve_box_qp(hessian: ca.SX, gradient: ca.SX, lower: ca.SX, upper: ca.SX) -> ca.SX:
    """Minimise v' hessian v / 2 + gradient' v for lower <= v <= upper, by the projected Newton method.

    For n variables it makes n + 1 iterations: one for each bound that may become active, and a last solve. It has no
    line search, so the result lies in the box but need not be the minimum. That is enough for the few inputs of a
    stage.
    """
    solution = clip(0, lower, upper)
    for _ in range(gradient.numel() + 1):
        local_gradient = gradient + hessian @ solution
        is_held = (solution <= lower) * (local_gradient > 0) + (solution >= upper) * (local_gradient < 0)
        solution = clip(solution - _solve_for_free(hessian, local_gradient, 1 - is_held), lower, upper)
    return solution


def _solve_for_free(hessian: ca.SX, right: ca.SX, is_free: ca.SX) -> ca.SX:
    """Solve the rows and columns of hessian @ X = right that belong to free variables. The other rows of X are 0."""
    free = ca.diag(is_free)
    return solved(free @ hessian @ free + ca.diag(1 - is_free), ca.densify(free @ right))


def adapted_regularisation(
    regularisation: np.ndarray, du: np.ndarray, previous_du: np.ndarray, growth: float, decay: float
) -> np.ndarray:
    """Return the regularisation of each input for the next iteration, from its last two accepted steps.

    An input whose step changed sign has overshot, so its term is multiplied by `growth`. The others could move faster,
    and theirs are multiplied by `decay`.
    """
    return regularisation * np.where(du * previous_du < 0, growth, decay)
