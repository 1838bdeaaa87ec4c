"""Moving-horizon estimation (MHE) with do-mpc, on the augmented model dz/dt = f(z, u, d) + w.

Over a window of the latest samples, each of length h, it minimises

    (z_0 - m)' P^-1 (z_0 - m) + sum_k (h |w_k / q|^2 + |v_k / r_k|^2)

where v_k are the errors of the readings, r_k their standard deviations, and q the process noise. The extended Kalman
filter runs beside it. The filter supplies the arrival cost's mean m and covariance P, the first guess and the reported
uncertainty, and its estimate stands if a solve fails.
"""

from collections import deque
from typing import Any

import casadi as ca
import numpy as np

from nmpc_orc.controllers.dompc_import import do_mpc, legacy_numpy
from nmpc_orc.controllers.estimation.augmented import equations
from nmpc_orc.controllers.estimation.ekf import Belief, ExtendedKalmanFilter
from nmpc_orc.controllers.estimation.tuning import MHE_TUNING
from nmpc_orc.controllers.interface import Context
from nmpc_orc.numerics import ipopt
from nmpc_orc.plant.components.zones import WALLS
from nmpc_orc.plant.signals import Values, names_of


class MovingHorizonEstimator(ExtendedKalmanFilter):
    """A Kalman filter whose mean is replaced by the MHE's solution once the window is full. It cannot be traced."""

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        with legacy_numpy():
            self._set_up_solver(self._dompc_model())

    def start(self, readings: Values, inputs: np.ndarray) -> None:
        super().start(readings, inputs)
        self._beliefs = deque([self.belief], maxlen=MHE_TUNING.window_samples + 1)
        self._window: deque[tuple[np.ndarray, Values]] = deque(maxlen=MHE_TUNING.window_samples)

    def _dompc_model(self) -> Any:
        """Make do-mpc's form of the augmented model, with the cost's weights as its parameters."""
        system, layout = self.system, self.context.model.layout
        model = do_mpc.model.Model("continuous", "SX")
        z = model.set_variable("_x", "z", system.size)
        known_inputs = model.set_variable(
            "_tvp", "known_inputs", len(layout.inputs) + len(layout.disturbances)
        )
        model.set_variable("_tvp", "inverse_std", len(layout.measured))
        model.set_variable("_p", "arrival_mean", system.size)
        model.set_variable("_p", "arrival_weight", system.size * system.size)
        rates, _ = equations(system.model.template)(z, known_inputs, system.constants)
        model.set_rhs("z", rates, process_noise=True)
        model.set_meas("readings", z[system.slices.sensors], meas_noise=True)
        model.setup()
        return model

    def _set_up_solver(self, model: Any) -> None:
        """Make do-mpc's estimator with the cost and the bounds. `_solve` fills in its parameters."""
        system, sample_s = self.system, self.context.sample_time_s
        self._mhe = mhe = do_mpc.estimator.MHE(model)
        mhe.settings.n_horizon = MHE_TUNING.window_samples
        mhe.settings.t_step = sample_s
        mhe.settings.meas_from_data = False
        mhe.settings.nlpsol_opts = ipopt.QUIET | {
            "ipopt.max_iter": MHE_TUNING.max_iterations,
            "ipopt.mu_init": MHE_TUNING.initial_barrier,
            "ipopt.tol": MHE_TUNING.tolerance,
        }
        process_cost = ca.sumsqr(model.w.cat / self._process_noise()) * sample_s
        stage_cost = process_cost + ca.sumsqr(model.tvp["inverse_std"] * model.v.cat)
        arrival_weight = ca.reshape(mhe._p_set["arrival_weight"], system.size, system.size)
        mhe.set_objective(stage_cost, ca.sumsqr(arrival_weight @ (model.x.cat - mhe._p_set["arrival_mean"])))
        mhe.bounds["lower", "_x", "z"] = system.low
        mhe.bounds["upper", "_x", "z"] = system.high
        self._tvp, self._p, self._y = mhe.get_tvp_template(), mhe.get_p_template(), mhe.get_y_template()
        mhe.set_tvp_fun(lambda _: self._tvp)
        mhe.set_p_fun(lambda _: self._p)
        mhe.set_y_fun(lambda _: self._y)
        mhe.setup()
        mhe.set_initial_guess()

    def _process_noise(self) -> np.ndarray:
        """Return the filter's process noise, with more on the sensors' states and on the walls."""
        system, plant = self.system, self.system.slices.plant
        noise = np.maximum(
            system.process_noise, MHE_TUNING.sensor_process_noise * (system.process_noise == 0)
        )
        is_wall = np.isin(names_of(system.model.layout.states), WALLS)
        noise[plant] = np.hypot(noise[plant], MHE_TUNING.wall_process_noise * is_wall)
        return noise

    def _refine(self, known_inputs: np.ndarray, readings: Values) -> None:
        """Move the window on by a sample, and replace the filter's mean by the solution."""
        self._beliefs.append(self.belief)
        self._window.append((known_inputs.mean(axis=0), readings))
        if len(self._window) < MHE_TUNING.window_samples or not np.isfinite(self.belief.covariance).all():
            return
        with legacy_numpy():
            mean = self._solve()
        if mean is None:
            self.failures += 1
        else:
            self.belief = self._beliefs[-1] = Belief(mean, self.belief.covariance)

    def _solve(self) -> np.ndarray | None:
        """Return the augmented state at the window's end, or None if IPOPT fails."""
        mhe, arrival = self._mhe, self._beliefs[0]
        # The weight W satisfies W' W = P^-1. CasADi reshapes by columns, which transposes the matrix below into W.
        variances, axes = np.linalg.eigh(arrival.covariance)
        self._p["arrival_mean"] = arrival.mean
        self._p["arrival_weight"] = (
            axes / np.sqrt(np.maximum(variances, MHE_TUNING.min_arrival_variance))
        ).ravel()
        for k, (known_inputs, readings) in enumerate(self._window):
            values, stds = self.system.scaled_readings(readings)
            inverse_stds = np.where(np.isfinite(values), 1 / stds, 0)  # A lost reading has no weight.
            self._y["y_meas", k] = np.nan_to_num(values)
            self._tvp["_tvp", k] = np.concatenate([known_inputs, inverse_stds])
        for k, belief in enumerate(self._beliefs):
            mhe.opt_x_num["_x", k] = belief.mean
        mean = mhe.make_step(np.nan_to_num(values)[:, None]).ravel()
        mhe.data.init_storage()  # Otherwise do-mpc's history would grow with every sample.
        return mean if ipopt.succeeded(mhe.S) else None
