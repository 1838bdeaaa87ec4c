"""do-mpc's moving-horizon estimator. The Kalman filter runs beside it, for the arrival cost and the uncertainty."""

from collections import deque

import casadi as ca
import numpy as np

from nmpc_orc.controllers.dompc_import import do_mpc, legacy_numpy
from nmpc_orc.controllers.estimation.augmented import equations
from nmpc_orc.controllers.estimation.ekf import Belief, ExtendedKalmanFilter
from nmpc_orc.controllers.interface import Context
from nmpc_orc.numerics import ipopt
from nmpc_orc.plant.components.zones import WALLS
from nmpc_orc.plant.signals import Values, names_of

WINDOW_SAMPLES = 5
_SENSOR_DRIFT = 1e-3


class MovingHorizonEstimator(ExtendedKalmanFilter):
    def __init__(self, context: Context) -> None:
        super().__init__(context)
        with legacy_numpy():
            self._build()

    def _build(self) -> None:
        system, sample_s = self.system, self.context.sample_time_s
        layout, size = system.model.layout, system.size
        model = do_mpc.model.Model("continuous", "SX")
        z = model.set_variable("_x", "z", size)
        drive = model.set_variable("_tvp", "drive", len(layout.inputs) + len(layout.disturbances))
        model.set_variable("_tvp", "trust", len(layout.measured))
        model.set_variable("_p", "prior", size)
        model.set_variable("_p", "prior_root", size * size)
        model.set_rhs(
            "z", equations(system.model.template)(z, drive, system.constants)[0], process_noise=True
        )
        model.set_meas("readings", z[system.sensed], meas_noise=True)
        model.setup()

        self._mhe = mhe = do_mpc.estimator.MHE(model)
        mhe.settings.n_horizon, mhe.settings.t_step = WINDOW_SAMPLES, sample_s
        mhe.settings.meas_from_data = False
        mhe.settings.nlpsol_opts = ipopt.QUIET | {
            "ipopt.max_iter": 60,
            "ipopt.mu_init": 1e-4,
            "ipopt.tol": 1e-5,
        }
        # The filter treats the error of the flow reading apart; here it is part of the walls' drift.
        drift = np.maximum(system.drift, _SENSOR_DRIFT * (system.drift == 0))
        drift[system.plant] = np.hypot(drift[system.plant], 0.01 * np.isin(names_of(layout.states), WALLS))
        stage_cost = ca.sumsqr(model.w.cat / drift) * sample_s + ca.sumsqr(model.tvp["trust"] * model.v.cat)
        arrival = ca.reshape(mhe._p_set["prior_root"], size, size) @ (model.x.cat - mhe._p_set["prior"])
        mhe.set_objective(stage_cost, ca.sumsqr(arrival))
        mhe.bounds["lower", "_x", "z"], mhe.bounds["upper", "_x", "z"] = system.low, system.high
        self._tvp, self._p, self._y = mhe.get_tvp_template(), mhe.get_p_template(), mhe.get_y_template()
        mhe.set_tvp_fun(lambda _: self._tvp)
        mhe.set_p_fun(lambda _: self._p)
        mhe.set_y_fun(lambda _: self._y)
        mhe.setup()
        mhe.set_initial_guess()

    def start(self, readings: Values, inputs: np.ndarray) -> None:
        super().start(readings, inputs)
        self._beliefs = deque([self.belief], maxlen=WINDOW_SAMPLES + 1)
        self._window: deque[tuple[np.ndarray, Values]] = deque(maxlen=WINDOW_SAMPLES)

    def _refine(self, drives: np.ndarray, readings: Values) -> None:
        self._beliefs.append(self.belief)
        self._window.append((drives.mean(axis=0), readings))
        if len(self._window) < WINDOW_SAMPLES or not np.isfinite(self.belief.covariance).all():
            return
        with legacy_numpy():
            mean = self._solve()
        if mean is None:
            self.failures += 1
        else:
            self.belief = self._beliefs[-1] = Belief(mean, self.belief.covariance)

    def _solve(self) -> np.ndarray | None:
        mhe, first = self._mhe, self._beliefs[0]
        variances, axes = np.linalg.eigh(first.covariance)
        self._p["prior"], self._p["prior_root"] = (
            first.mean,
            (axes / np.sqrt(np.maximum(variances, 1e-8))).ravel(),
        )
        for k, (drive, readings) in enumerate(self._window):
            values, noise = self.system.scaled(readings)
            self._y["y_meas", k] = np.nan_to_num(values)
            self._tvp["_tvp", k] = np.concatenate([drive, np.where(np.isfinite(values), 1 / noise, 0)])
        for k, belief in enumerate(self._beliefs):
            mhe.opt_x_num["_x", k] = belief.mean
        mean = mhe.make_step(np.nan_to_num(values)[:, None]).ravel()
        mhe.data.init_storage()
        return mean if ipopt.succeeded(mhe.S) else None
