"""The reference back end: do-mpc with IPOPT, solved to convergence at every step.

The stage enters as a discrete model whose algebraic variables are the collocation states. Unlike do-mpc's own
collocation, this checks the constraints at every point of every interval, and allows intervals of unequal length.
For do-mpc, x is the state with the previous inputs, u the inputs with the slacks, and z the collocation states.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from nmpc_orc.controllers.dompc_import import do_mpc, legacy_numpy
from nmpc_orc.controllers.nmpc.backend import FirstMove, HorizonProblem
from nmpc_orc.controllers.nmpc.horizon import DEGREE, Horizon, PredictedTrajectory
from nmpc_orc.controllers.nmpc.rti.backend import RtiBackend
from nmpc_orc.numerics import ipopt
from nmpc_orc.optimal.problem.scaling import scaled_state_range
from nmpc_orc.optimal.problem.stage import Stage
from nmpc_orc.plant.model import Model


class ColdStart(NamedTuple):
    """One attempt to solve without a warm start."""

    barrier: float
    """IPOPT's initial barrier parameter."""
    from_rti: bool
    """Whether the guess is rti's solution. Otherwise it holds the present state and inputs."""


@dataclass(frozen=True)
class DoMpcTuning:
    """How IPOPT is run. The values are empirical, and have no unit, since the problem is scaled."""

    max_iterations: int = 200
    """An attempt that needs more has failed. This bounds the time of a step."""
    tolerance: float = 1e-5
    """IPOPT's convergence tolerance. Lowering it costs iterations."""
    warm_barrier: float = 1e-4
    """The initial barrier parameter of a warm start. It is small, since the guess is already near the solution."""
    warm_bound_push: float = 1e-6
    """How far a warm start is moved inside its bounds. It is small, so that active constraints stay active."""
    cold_starts: tuple[ColdStart, ...] = (
        ColdStart(barrier=1e-2, from_rti=False),
        ColdStart(barrier=1e-4, from_rti=True),
        ColdStart(barrier=1.0, from_rti=False),
    )
    """These are tried in turn. The first is quick, but its long first steps can diverge if the vapour zone is short."""

    def warm_options(self) -> dict[str, Any]:
        """Return IPOPT's options for a start from the last solution and its multipliers."""
        return self._shared_options() | {
            "ipopt.warm_start_init_point": "yes",
            "ipopt.mu_init": self.warm_barrier,
            "ipopt.warm_start_bound_push": self.warm_bound_push,
            "ipopt.warm_start_slack_bound_push": self.warm_bound_push,
            "ipopt.warm_start_mult_bound_push": self.warm_bound_push,
        }

    def cold_options(self, barrier: float) -> dict[str, Any]:
        """Return IPOPT's options for a cold start, in which the constraints' multipliers start at 0."""
        return self._shared_options() | {"ipopt.constr_mult_init_max": 0, "ipopt.mu_init": barrier}

    def _shared_options(self) -> dict[str, Any]:
        return (
            ipopt.QUIET | ipopt.STAGED | {"ipopt.max_iter": self.max_iterations, "ipopt.tol": self.tolerance}
        )


_TUNING = DoMpcTuning()


class DoMpcBackend:
    """Solves an NMPC's problem with do-mpc.

    Each of `branches` holds factors on the model's parameters. With several, the NMPC is multi-stage.
    `tuned=False` leaves do-mpc and IPOPT at their default settings, as a baseline for benchmarks.
    """

    def __init__(
        self, model: Model, horizon: Horizon, branches: Sequence[np.ndarray] = (), tuned: bool = True
    ) -> None:
        """Build do-mpc's NLP and the solver for warm starts."""
        self._model = model
        self._horizon = horizon
        self._tuned = tuned
        self._state_count = len(model.layout.states)
        self._input_count = len(model.layout.inputs)
        self._branches = np.array(branches or [np.ones_like(model.parameters)])

        self._mpc = mpc = _controller(horizon.stage(model), model, horizon, len(self._branches))
        self._tvp = mpc.get_tvp_template()
        self._p = mpc.get_p_template(len(self._branches))
        mpc.set_tvp_fun(lambda _: self._tvp)
        mpc.set_p_fun(lambda _: self._p)
        mpc.settings.nlpsol_opts = _TUNING.warm_options() if tuned else dict(ipopt.QUIET)
        with legacy_numpy():
            mpc.setup()
        mpc.set_initial_guess()
        self._warm_solver = mpc.S
        self._cold_solvers: dict[float, ca.Function] = {}
        self._is_warm = False

        # These hold the positions of x, u and z in the NLP's variables, indexed by [stage, branch, entry].
        self._x, self._u, self._z = (
            np.reshape(mpc.opt_x.f[name], (-1, len(self._branches), getattr(mpc.model, f"n{name}")))
            for name in ("_x", "_u", "_z")
        )

    def forget(self) -> None:
        """Drop the warm start."""
        self._is_warm = False

    def solve(self, problem: HorizonProblem) -> FirstMove:
        """Return the first scaled inputs, and whether a solution was found."""
        inputs = self._first_inputs(problem) if all(np.isfinite(part).all() for part in problem) else None
        return FirstMove(problem.previous_inputs, 0.0) if inputs is None else FirstMove(inputs, 1.0)

    def _first_inputs(self, problem: HorizonProblem) -> np.ndarray | None:
        """Try the warm start, which can fail after a large change of the data, and then the cold starts."""
        # do-mpc wants a row for the end too.
        self._tvp.master = ca.DM(np.append(problem.data, problem.data[-1]))
        self._p.master = ca.DM((self._branches * problem.parameters).ravel())
        if self._is_warm:
            if self._tuned:
                self._shift()
            if (inputs := self._step(problem, self._warm_solver)) is not None:
                return inputs
        holding = PredictedTrajectory.holding(problem.state, problem.previous_inputs, len(self._horizon))
        for start in _TUNING.cold_starts:
            guess = self._rti_solution(problem) if start.from_rti else holding
            if guess is None:
                continue
            self._start_cold(problem, guess)
            if (inputs := self._step(problem, self._cold_solver(start.barrier))) is not None:
                return inputs
        return None

    def _rti_solution(self, problem: HorizonProblem) -> PredictedTrajectory | None:
        rti = RtiBackend(self._model, self._horizon)
        rti.forget()
        return rti.prediction if rti.solve(problem).is_found else None

    def _cold_solver(self, barrier: float) -> ca.Function:
        """Return a solver with this initial barrier parameter.

        IPOPT's options are fixed when a solver is built, so each value needs its own. They share their derivatives.
        """
        if self._tuned and barrier not in self._cold_solvers:
            names = ("nlp_grad_f", "nlp_jac_g", "nlp_hess_l")
            options = _TUNING.cold_options(barrier)
            options["cache"] = {name: self._warm_solver.get_function(name) for name in names}
            self._cold_solvers[barrier] = ca.nlpsol("cold", "ipopt", self._mpc.nlp, options)
        return self._cold_solvers.get(barrier, self._warm_solver)

    def _step(self, problem: HorizonProblem, solver: ca.Function) -> np.ndarray | None:
        """Run do-mpc's step with this solver. Return the first inputs, or None if it failed."""
        mpc = self._mpc
        mpc.S = solver
        with legacy_numpy():
            first_u = mpc.make_step(np.concatenate([problem.state, problem.previous_inputs]))
        inputs = first_u.ravel()[: self._input_count]
        if self._tuned:
            mpc.data.init_storage()  # do-mpc's history grows by copying, which would slow the late steps.
        self._is_warm = ipopt.succeeded(mpc.S) and bool(np.isfinite(inputs).all())
        return inputs if self._is_warm else None

    def _start_cold(self, problem: HorizonProblem, prediction: PredictedTrajectory) -> None:
        """Make the prediction the guess of every branch, with slacks of 0."""
        guess = np.zeros(self._mpc.n_opt_x)
        guess[self._x[0]] = np.concatenate([problem.state, problem.previous_inputs])
        guess[self._x[1:]] = np.hstack([prediction.points[:, -self._state_count :], prediction.inputs])[
            :, None
        ]
        guess[self._u[..., : self._input_count]] = prediction.inputs[:, None]
        guess[self._z] = prediction.points[:, None]
        self._mpc.opt_x_num.master = ca.DM(guess)
        self._mpc.flags["initial_run"] = False  # This makes do-mpc drop the multipliers.

    def _shift(self) -> None:
        """Move the last solution on by one sample, as the warm start."""
        guess = np.array(self._mpc.opt_x_num.master.nonzeros())
        for branch in range(len(self._branches)):
            x, u, z = (positions[:, branch] for positions in (self._x, self._u, self._z))
            prediction = self._horizon.shifted(PredictedTrajectory(guess[u], guess[z]))
            guess[x[0]] = guess[x[1]]
            guess[u] = prediction.inputs
            guess[z] = prediction.points
            ends = prediction.points[:, -self._state_count :]
            guess[x[1:]] = np.hstack([ends, prediction.inputs[:, : self._input_count]])
        self._mpc.opt_x_num.master = ca.DM(guess)


def _controller(stage: Stage, model: Model, horizon: Horizon, branches: int) -> Any:
    """Return do-mpc's MPC for a chain of this stage. It still lacks the functions that give its parameters."""
    symbols = {
        "_x": ca.vertcat(stage.start, stage.previous_inputs),
        "_u": ca.vertcat(stage.inputs, stage.slacks),
        "_z": stage.points,
        "_tvp": stage.data,
        "_p": stage.parameters,
    }
    expressions = ca.Function("stage", list(symbols.values()), [stage.defects, stage.constraints, stage.cost])
    chain = do_mpc.model.Model("discrete", "SX")
    variables = [
        chain.set_variable(kind, kind[1:] + "_all", symbol.shape) for kind, symbol in symbols.items()
    ]
    _, u, z, *_ = variables
    chain.set_rhs("x_all", ca.vertcat(z[-stage.start.numel() :], u[: stage.inputs.numel()]))
    chain.set_alg("defects", expressions(*variables)[0])
    chain.setup()
    _, constraints, cost = expressions(*(chain[kind[1:]].cat for kind in symbols))

    mpc = do_mpc.controller.MPC(chain)
    mpc.settings.n_horizon = len(horizon)
    mpc.settings.t_step = float(horizon.lengths_s[0])
    mpc.settings.n_robust = int(branches > 1)
    mpc.set_objective(mterm=ca.SX(0), lterm=cost)
    mpc.set_rterm(u_all=np.zeros(u.numel()))  # The stage's cost already has the inputs' rates.
    mpc.set_nl_cons("limits", constraints, ub=0)
    mpc.bounds["lower", "_u", "u_all"] = np.zeros(u.numel())
    mpc.bounds["upper", "_u", "u_all"] = np.append(
        np.ones(stage.inputs.numel()), np.full(stage.slacks.numel(), np.inf)
    )
    lowest, highest = np.tile(scaled_state_range(model), DEGREE)
    mpc.bounds["lower", "_z", "z_all"] = lowest
    mpc.bounds["upper", "_z", "z_all"] = highest
    return mpc
