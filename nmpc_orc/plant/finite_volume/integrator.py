"""CVODES set up for many states that are all coupled."""

import functools

import casadi as ca
import numpy as np

from nmpc_orc.plant.simulator import Drive, Segment, Simulator, _dae
from nmpc_orc.support.compiled import BufferedCall


class DenseSimulator(Simulator):
    def advance(
        self, state: np.ndarray, drive: Drive, times_s: np.ndarray, exhaust: np.ndarray, limits_W: np.ndarray
    ) -> Segment:
        if (steps := len(times_s) - 1) not in self._integrators:
            dynamics = self.dynamics
            self._integrators[steps] = BufferedCall(_integrator(dynamics.function, dynamics.tolerance, steps))
        return super().advance(state, drive, times_s, exhaust, limits_W)


@functools.cache
def _integrator(plant: ca.Function, tolerance: float, steps: int) -> ca.Function:
    dae, functions = _dae(plant)
    options = {
        "cache": functions,
        "abstol": tolerance,
        "reltol": tolerance,
        "linear_solver": "lapacklu",
        "max_num_steps": 20_000,
        "disable_internal_warnings": True,
        "show_eval_warnings": False,
    }
    return ca.integrator("finite_volume", "cvodes", dae, 0, np.arange(1.0, steps + 1), options)
