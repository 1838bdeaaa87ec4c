"""The reference back end: do-mpc with IPOPT, solved to convergence at every step.

The stage enters as a discrete model whose algebraic variables are the collocation states. Unlike do-mpc's own
collocation, this checks the limits at every point of every interval, and allows intervals of unequal length.
"""

from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np

from nmpc_orc.controllers.dompc_import import do_mpc, legacy_numpy
from nmpc_orc.controllers.nmpc.backend import Problem, Solution
from nmpc_orc.controllers.nmpc.horizon import DEGREE, Horizon, Plan
from nmpc_orc.controllers.nmpc.rti.backend import RtiBackend
from nmpc_orc.numerics import ipopt
from nmpc_orc.optimal.problem.scaling import scaled_state_range
from nmpc_orc.optimal.problem.stage import Stage
from nmpc_orc.plant.model import Model

_ITERATION_LIMIT = {"ipopt.max_iter": 200}
_WARM_START = {
    "ipopt.warm_start_init_point": "yes",
    "ipopt.mu_init": 1e-4,
    "ipopt.warm_start_bound_push": 1e-6,
    "ipopt.warm_start_slack_bound_push": 1e-6,
    "ipopt.warm_start_mult_bound_push": 1e-6,
    "ipopt.tol": 1e-5,
}
_COLD_START = {"ipopt.constr_mult_init_max": 0, "ipopt.tol": 1e-5}
# Each cold try: its first barrier, and whether it starts from a Gauss-Newton plan instead of the present inputs.
# The first is quick. Where the vapour zone is short, IPOPT's long first steps can lose the plan.
_COLD_TRIES = ((1e-2, False), (1e-4, True), (1.0, False))


class DoMpcBackend:
    """`branches` scale the model's parameters, one row a branch: with several, the NMPC is multi-stage.

    `tuned=False` leaves do-mpc and IPOPT at their default settings, as a baseline for benchmarks.
    """

    def __init__(
        self, model: Model, horizon: Horizon, branches: Sequence[np.ndarray] = (), tuned: bool = True
    ) -> None:
        self._model, self._horizon, self._tuned = model, horizon, tuned
        self._states, self._inputs = len(model.layout.states), len(model.layout.inputs)
        self._branches = np.array(branches or [np.ones_like(model.parameters)])
        self._mpc = mpc = _controller(horizon.stage(model), model, horizon, len(self._branches))
        self._tvp, self._p = mpc.get_tvp_template(), mpc.get_p_template(len(self._branches))
        mpc.set_tvp_fun(lambda _: self._tvp)
        mpc.set_p_fun(lambda _: self._p)
        mpc.settings.nlpsol_opts = ipopt.QUIET | (_options(_WARM_START) if tuned else {})
        with legacy_numpy():
            mpc.setup()
        mpc.set_initial_guess()
        self._warm_solver, self._cold_solvers = mpc.S, dict[float, ca.Function]()
        shape = (-1, len(self._branches))
        self._x, self._u, self._z = (
            np.reshape(mpc.opt_x.f[name], (*shape, getattr(mpc.model, f"n{name}")))
            for name in ("_x", "_u", "_z")
        )
        self._is_warm = False

    def forget(self) -> None:
        self._is_warm = False

    def solve(self, problem: Problem) -> Solution:
        inputs = self._first_inputs(problem) if all(np.isfinite(part).all() for part in problem) else None
        return Solution(problem.previous_inputs, 0.0) if inputs is None else Solution(inputs, 1.0)

    def _first_inputs(self, problem: Problem) -> np.ndarray | None:
        self._tvp.master = ca.DM(np.append(problem.data, problem.data[-1]))
        self._p.master = ca.DM((self._branches * problem.parameters).ravel())
        # A warm start is fragile when the problem has just changed much, so cold ones get further tries.
        if self._is_warm:
            if self._tuned:
                self._shift()
            if (inputs := self._step(problem, self._warm_solver)) is not None:
                return inputs
        holding = Plan.holding(problem.state, problem.previous_inputs, len(self._horizon))
        for barrier, is_planned in _COLD_TRIES:
            if not (plan := self._planned(problem) if is_planned else holding):
                continue
            self._start_cold(problem, plan)
            if (inputs := self._step(problem, self._cold_solver(barrier))) is not None:
                return inputs
        return None

    def _planned(self, problem: Problem) -> Plan | None:
        planner = RtiBackend(self._model, self._horizon)
        planner.forget()
        return planner.plan if planner.solve(problem).is_found else None

    def _cold_solver(self, barrier: float) -> ca.Function:
        """IPOPT's options are fixed when it is built, but its derivatives need not be built twice."""
        if self._tuned and barrier not in self._cold_solvers:
            names = ("nlp_grad_f", "nlp_jac_g", "nlp_hess_l")
            options = ipopt.QUIET | _options(_COLD_START) | {"ipopt.mu_init": barrier}
            options["cache"] = {name: self._warm_solver.get_function(name) for name in names}
            self._cold_solvers[barrier] = ca.nlpsol("cold", "ipopt", self._mpc.nlp, options)
        return self._cold_solvers.get(barrier, self._warm_solver)

    def _step(self, problem: Problem, solver: ca.Function) -> np.ndarray | None:
        mpc = self._mpc
        mpc.S = solver
        with legacy_numpy():
            inputs = mpc.make_step(np.concatenate([problem.state, problem.previous_inputs])).ravel()[
                : self._inputs
            ]
        if self._tuned:
            mpc.data.init_storage()  # its history grows by copying, which slows late steps
        self._is_warm = ipopt.succeeded(mpc.S) and bool(np.isfinite(inputs).all())
        return inputs if self._is_warm else None

    def _start_cold(self, problem: Problem, plan: Plan) -> None:
        guess = np.zeros(self._mpc.n_opt_x)
        guess[self._x[0]] = np.concatenate([problem.state, problem.previous_inputs])
        guess[self._x[1:]] = np.hstack([plan.points[:, -self._states :], plan.inputs])[:, None]
        guess[self._u[..., : self._inputs]], guess[self._z] = plan.inputs[:, None], plan.points[:, None]
        self._mpc.opt_x_num.master = ca.DM(guess)
        self._mpc.flags["initial_run"] = False  # drops the multipliers

    def _shift(self) -> None:
        mpc, horizon = self._mpc, self._horizon
        guess = np.array(mpc.opt_x_num.master.nonzeros())
        for branch in range(len(self._branches)):
            x, u, z = self._x[:, branch], self._u[:, branch], self._z[:, branch]
            plan = horizon.shifted(Plan(guess[u], guess[z]))
            guess[x[0]] = guess[x[1]]
            guess[u], guess[z] = plan.inputs, plan.points
            guess[x[1:]] = np.hstack([plan.points[:, -self._states :], plan.inputs[:, : self._inputs]])
        mpc.opt_x_num.master = ca.DM(guess)


def _options(start: dict[str, Any]) -> dict[str, Any]:
    return ipopt.STAGED | _ITERATION_LIMIT | start


def _controller(one: Stage, model: Model, horizon: Horizon, branches: int) -> Any:
    """An MPC over the stage, still without its parameter functions."""
    symbols = {
        "_x": ca.vertcat(one.start, one.previous),
        "_u": ca.vertcat(one.inputs, one.slacks),
        "_z": one.points,
        "_tvp": one.data,
        "_p": one.parameters,
    }
    expressions = ca.Function("stage", list(symbols.values()), [one.defects, one.constraints, one.cost])
    chain = do_mpc.model.Model("discrete", "SX")
    _, u, z, *_ = variables = [
        chain.set_variable(kind, kind[1:] + "_all", symbol.shape) for kind, symbol in symbols.items()
    ]
    chain.set_rhs("x_all", ca.vertcat(z[-one.start.numel() :], u[: one.inputs.numel()]))
    chain.set_alg("defects", expressions(*variables)[0])
    chain.setup()
    _, constraints, cost = expressions(*(chain[kind[1:]].cat for kind in symbols))

    mpc = do_mpc.controller.MPC(chain)
    mpc.settings.n_horizon, mpc.settings.t_step = len(horizon), float(horizon.lengths_s[0])
    mpc.settings.n_robust = int(branches > 1)
    mpc.set_objective(mterm=ca.SX(0), lterm=cost)
    mpc.set_rterm(u_all=np.zeros(u.numel()))  # the stage charges for moves itself
    mpc.set_nl_cons("limits", constraints, ub=0)
    mpc.bounds["lower", "_u", "u_all"] = np.zeros(u.numel())
    mpc.bounds["upper", "_u", "u_all"] = np.append(
        np.ones(one.inputs.numel()), np.full(one.slacks.numel(), np.inf)
    )
    mpc.bounds["lower", "_z", "z_all"], mpc.bounds["upper", "_z", "z_all"] = np.tile(
        scaled_state_range(model), DEGREE
    )
    return mpc
