"""The linear-quadratic model of the plan's problem around a rollout, in the form that `numerics.ilqr` takes.

iLQR's state is a rollout's point: the plant's state s, and the actuators' positions p. Its input is the command u.
The plant is stiff, so a step of length h is linearised by the implicit Euler method. With the Jacobians f_s and f_p of
the states' rates at the step's end, and the share r of an actuator's move that its lag leaves undone,

    dp+ = r dp + (1 - r) du
    ds+ = (I - h f_s)^-1 (ds + h f_p dp+)

The cost depends on the point through the signals. Its Hessian is that of Gauss-Newton, which leaves out the signals'
second derivatives. Each sample also has the move penalty w |u - p|^2.
"""

import numpy as np

from nmpc_orc.numerics.ilqr import LinearStep, LqStage
from nmpc_orc.optimal.plan.cost_function import StepCosts
from nmpc_orc.optimal.plan.rollout import Rollout, RolloutSimulator
from nmpc_orc.optimal.plan.tuning import TUNING


class RolloutLinearisation:
    """Builds iLQR's stages around one rollout. A stage is a sample."""

    def __init__(self, simulator: RolloutSimulator, rollout: Rollout, costs: StepCosts) -> None:
        self._simulator = simulator
        self._rollout = rollout
        self._costs = costs
        sample_count, input_count = rollout.commands.shape
        self._state_count = rollout.points.shape[1] - input_count
        self._first_steps = np.searchsorted(rollout.sample_of, np.arange(sample_count + 1))
        self._remaining = simulator.case.actuators.remaining(rollout.steps_s)
        self._identity = np.eye(self._state_count)
        no_states = np.zeros((input_count, self._state_count))
        self._move = np.hstack([no_states, -np.eye(input_count), np.eye(input_count)])
        """The matrix that gives u - p from (s, p, u)."""
        self._move_hessian = 2 * TUNING.move_weight_s * self._move.T @ self._move

    def stage(self, sample: int) -> LqStage:
        steps = range(self._first_steps[sample], self._first_steps[sample + 1])
        move = self._rollout.commands[sample] - self._rollout.start_states[sample, self._state_count :]
        move_gradient = 2 * TUNING.move_weight_s * move @ self._move
        return LqStage([self._step(step) for step in steps], move_gradient, self._move_hessian)

    def _step(self, step: int) -> LinearStep:
        """Linearise one of the simulator's steps, by the equations at the top of this file."""
        rate_jacobian, signal_jacobian = self._simulator.jacobians(self._rollout, step)
        s, p = slice(self._state_count), slice(self._state_count, None)
        step_s = self._rollout.steps_s[step]
        remaining = self._remaining[step]
        from_states = np.linalg.inv(self._identity - step_s * rate_jacobian[:, s])
        from_positions = step_s * from_states @ rate_jacobian[:, p]
        A = np.zeros((rate_jacobian.shape[1],) * 2)
        A[s, s] = from_states
        A[s, p] = from_positions * remaining
        A[p, p] = np.diag(remaining)
        B = np.concatenate([from_positions * (1 - remaining), np.diag(1 - remaining)])
        l_x = self._costs.gradients[step] @ signal_jacobian
        l_xx = (signal_jacobian.T * self._costs.hessian_diagonals[step]) @ signal_jacobian
        return LinearStep(A, B, l_x, l_xx)
