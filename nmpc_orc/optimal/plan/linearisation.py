"""The linear-quadratic model of the plan's problem around a rollout, in the form that `numerics.ilqr` takes.

iLQR's state is a rollout's point: the plant's state s, and the actuators' positions p. Its input is the command u.
A sample is divided into intervals, in each of which the Jacobians f_s and f_p of the states' rates are held at their
values in its middle. The plant is stiff, so an interval is crossed by four implicit Euler steps of the length h. With
the share r of an actuator's move that its lag leaves undone after one of them,

    dp+ = r dp + (1 - r) du
    ds+ = (I - h f_s)^-1 (ds + h f_p dp+)

So an interval takes one inversion and two squarings of a matrix. Dense algebra on many intervals at once is quicker
at this size than the use of the Jacobian's sparsity would be, since the Riccati recursion is dense anyway.

The cost depends on the point through the signals. Its Hessian is that of Gauss-Newton, plus the convex part of the
signals' second derivatives by each input. That part holds the peak of the turbine's efficiency over its speed.
"""

import functools
import math
from collections.abc import Callable

import numpy as np

from nmpc_orc.codegen.compiled import over_rows
from nmpc_orc.numerics.ilqr import LinearStep
from nmpc_orc.optimal.plan.plant_functions import plant_functions
from nmpc_orc.optimal.plan.rollout import Rollout, RolloutSimulator
from nmpc_orc.optimal.plan.tuning import TUNING

_EULER_STEPS = 4
"""The number of implicit Euler steps in an interval. A power of 2 needs the fewest multiplications."""
_BATCH = 16
"""The number of intervals that are linearised at once. Their matrices then stay in the processor's cache."""


class Lineariser:
    """Holds what the linearisations of all rollouts of one simulator share."""

    def __init__(self, simulator: RolloutSimulator, longest_interval_s: float) -> None:
        """Relate the Euler steps to the simulator's time grid, and prepare the calls of the compiled derivatives."""
        grid = self._grid = simulator.grid
        samples_s = np.diff(grid.samples_s)
        self._per_sample = math.ceil(samples_s.max() / longest_interval_s - 1e-9)
        """The number of intervals in a sample."""
        count = self._per_sample * _EULER_STEPS
        self._euler_steps_s = np.repeat(samples_s / count, self._per_sample)
        self._remaining = simulator.case.actuators.remaining(self._euler_steps_s)
        ends_s = (grid.samples_s[:-1, None] + samples_s[:, None] * np.arange(1, count + 1) / count).ravel()
        self._edges = np.searchsorted(grid.edges_s, ends_s - 1e-9).reshape(-1, _EULER_STEPS)
        """For each Euler step, the grid's edge at its end, or else the next one."""
        self._euler_step_of = np.searchsorted(ends_s, grid.edges_s[1:] - 1e-9)
        """For each of the grid's steps, the Euler step that takes its cost."""

        functions, parameters = plant_functions(simulator.model.template), simulator.model.parameters
        self._rate_jacobians = over_rows(functions.rate_jacobian, _BATCH, parameters=parameters)
        self._rows, self._columns = np.array(functions.rate_jacobian.sparsity_out(0).get_triplet())
        self._derivatives = over_rows(
            functions.signal_derivatives, _BATCH * _EULER_STEPS, parameters=parameters
        )
        self._nu, self._nx = len(simulator.input_spans), len(simulator.start)
        self._move = (
            np.eye(self._nx + self._nu)[-self._nu :] - np.eye(self._nx + self._nu)[-2 * self._nu : -self._nu]
        )
        """The matrix that gives u - p from (s, p, u)."""

    def around(
        self,
        rollout: Rollout,
        is_engaged: np.ndarray,
        first: np.ndarray,
        second: np.ndarray,
        moves: np.ndarray,
    ) -> Callable[[int], list[LinearStep]]:
        """Return the function that gives each sample's intervals. It is quickest if asked for them in turn.

        `first` and `second` are the cost's derivatives by the signals in each of the grid's steps. `moves` is u - p.
        """
        summed = np.zeros((2, self._edges.size, first.shape[1]))
        for total, derivative in zip(summed, (first, second), strict=True):
            np.add.at(total, self._euler_step_of, derivative)
        summed = summed.reshape(2, len(self._edges), -1)
        move_hessian = 2 * TUNING.move_weight_s * self._move.T @ self._move
        move_gradients = 2 * TUNING.move_weight_s * moves @ self._move

        @functools.lru_cache(maxsize=2)
        def batch(number: int) -> list[LinearStep]:
            intervals = np.arange(number * _BATCH, (number + 1) * _BATCH).clip(max=len(self._edges) - 1)
            samples, place = np.divmod(intervals, self._per_sample)
            euler = self._euler_transitions(rollout, intervals, is_engaged[samples])
            transitions, l_z, l_zz = self._across_intervals(rollout, intervals, euler, *summed[:, intervals])
            l_z[place == 0] += move_gradients[samples[place == 0]]
            tail = slice(-2 * self._nu, None)
            l_zz[place == 0, tail, tail] += move_hessian[tail, tail]
            return list(map(LinearStep, transitions, l_z, l_zz))

        def stage(sample: int) -> list[LinearStep]:
            intervals = range(sample * self._per_sample, (sample + 1) * self._per_sample)
            return [batch(interval // _BATCH)[interval % _BATCH] for interval in reversed(intervals)][::-1]

        return stage

    def _euler_transitions(
        self, rollout: Rollout, intervals: np.ndarray, is_engaged: np.ndarray
    ) -> np.ndarray:
        """Return each interval's matrix of one implicit Euler step, from (ds, dp, du) to (ds+, dp+, du)."""
        middles = self._edges[intervals, _EULER_STEPS // 2 - 1]
        jacobians = self._rate_jacobians(
            point=rollout.points[middles],
            disturbances=self._grid.disturbances[middles],
            is_engaged=is_engaged[:, None],
        )["jacobian"].reshape(_BATCH, -1)
        size = self._nx + self._nu
        implicit = np.zeros((_BATCH, size, size))
        implicit[:, self._rows, self._columns] = -self._euler_steps_s[intervals, None] * jacobians
        implicit.reshape(_BATCH, -1)[:, :: size + 1] += 1
        positions, remaining = np.arange(self._nx - self._nu, self._nx), self._remaining[intervals]
        implicit[:, positions, positions + self._nu] = remaining - 1
        transitions = np.linalg.inv(implicit)
        transitions[:, :, positions] *= remaining[:, None]
        return transitions

    def _across_intervals(
        self,
        rollout: Rollout,
        intervals: np.ndarray,
        euler: np.ndarray,
        first: np.ndarray,
        second: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the fields of each interval's `LinearStep`, without the move penalty."""
        edges = self._edges[intervals].ravel()
        derivatives = self._derivatives(
            point=rollout.points[edges], disturbances=self._grid.disturbances[edges]
        )
        # The rows are the signals after each Euler step. Multiplying refers them to the interval's start.
        jacobians = derivatives["jacobian"].reshape(_BATCH, -1, self._nx) @ euler[:, : self._nx]
        by_step = jacobians.reshape(_BATCH, _EULER_STEPS, -1, jacobians.shape[-1])
        twice = euler @ euler
        by_step[:, 1::2] = by_step[:, 1::2] @ euler[:, None]
        by_step[:, 2:] = by_step[:, 2:] @ twice[:, None]
        l_z = (first[:, None] @ jacobians)[:, 0]
        l_zz = (jacobians * second[:, :, None]).transpose(0, 2, 1) @ jacobians
        by_inputs = (first[:, None] @ derivatives["second"].reshape(_BATCH, -1, self._nu))[:, 0]
        inputs = np.arange(self._nx, self._nx + self._nu)
        l_zz[:, inputs, inputs] += by_inputs.clip(min=0)
        return twice @ twice, l_z, l_zz
