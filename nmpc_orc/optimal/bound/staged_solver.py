"""IPOPT on a chain of stages.

Derivatives are taken for one stage and assembled, so building takes the same time for any length.
"""

import functools
from typing import NamedTuple

import casadi as ca
import numpy as np

from nmpc_orc.optimal.problem import ipopt
from nmpc_orc.optimal.problem.stage import Stage
from nmpc_orc.support.compiled import compiled

# Added to the Hessian's diagonal, which changes the steps and not the optimum. Power hardly depends on
# superheat, and undamped steps along it leave the region where the linearised dynamics hold.
_DAMPING = 3e-4

_OPTIONS = {
    "ipopt.tol": 1e-4,
    "ipopt.compl_inf_tol": 1e-6,
    "ipopt.constr_viol_tol": 1e-6,
    "ipopt.mu_strategy": "monotone",
    "ipopt.barrier_tol_factor": 100,
    "ipopt.constr_mult_init_max": 0,  # least-squares multipliers would inherit the slacks' large penalties
    "ipopt.bound_push": 1e-3,
    "ipopt.bound_frac": 1e-3,
    "ipopt.slack_bound_push": 1e-2,
}
_WARM = {"ipopt.warm_start_init_point": "yes"} | {
    f"ipopt.warm_start_{name}": 1e-9
    for name in ("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac", "mult_bound_push")
}


class Effort(NamedTuple):
    """The stretch of the central path to follow, by its barrier parameter."""

    first_barrier: float = 1e-2
    last_barrier: float = 0.0
    max_iterations: int = 300


class Iterate(NamedTuple):
    variables: np.ndarray
    multipliers: tuple[np.ndarray, np.ndarray] | None = None
    """Of the variables' bounds and of the rows. With them IPOPT goes on where it stopped."""


class Attempt(NamedTuple):
    converged: bool
    status: str
    iterations: int
    iterate: Iterate


class StagedSolver:
    """Each row of `stage_index` picks one stage's variables. `linear_rows` follow the stages' rows."""

    def __init__(
        self, one: Stage, parameters: np.ndarray, stage_index: np.ndarray, linear_rows: ca.DM
    ) -> None:
        self.stage_values = _stage_functions(one)["values"]
        self._nlp, self._derivatives = _assemble(one, parameters, stage_index, linear_rows)
        self._solvers: dict[tuple[Effort, bool], ca.Function] = {}

    def solve(self, start: Iterate, effort: Effort, **data_and_bounds: np.ndarray) -> Attempt:
        solver = self._solver(effort, warm=start.multipliers is not None)
        lam_x0, lam_g0 = start.multipliers or (0, 0)
        result = solver(x0=start.variables, lam_x0=lam_x0, lam_g0=lam_g0, **data_and_bounds)
        w, lam_x, lam_g = (result[name].full().ravel() for name in ("x", "lam_x", "lam_g"))
        converged, stats = ipopt.succeeded(solver), solver.stats()
        return Attempt(converged, stats["return_status"], stats["iter_count"], Iterate(w, (lam_x, lam_g)))

    def _solver(self, effort: Effort, warm: bool) -> ca.Function:
        if (effort, warm) not in self._solvers:
            options = ipopt.QUIET | ipopt.STAGED | _OPTIONS | (_WARM if warm else {}) | self._derivatives
            options["ipopt.mu_init"], options["ipopt.mu_target"], options["ipopt.max_iter"] = effort
            if effort.last_barrier:
                options |= {f"ipopt.{name}": 1e-3 for name in ("tol", "compl_inf_tol", "constr_viol_tol")}
            self._solvers[effort, warm] = ca.nlpsol("bound", "ipopt", self._nlp, options)
        return self._solvers[effort, warm]


def selection(index: np.ndarray, size: int) -> ca.DM:
    """The matrix that picks `index` from a vector."""
    return ca.DM(ca.Sparsity.triplet(len(index), size, list(range(len(index))), index.tolist()), 1.0)


def _assemble(
    one: Stage, parameters: np.ndarray, stage_index: np.ndarray, linear_rows: ca.DM
) -> tuple[dict[str, ca.MX], dict[str, ca.Function]]:
    """The NLP, and its derivatives as options of `nlpsol`."""
    count, size, functions = len(stage_index), linear_rows.size2(), _stage_functions(one)
    w, data = ca.MX.sym("w", size), ca.MX.sym("data", one.data.numel(), count)
    select = selection(stage_index.ravel(), size)
    stages = ca.reshape(w[stage_index.ravel().tolist()], -1, count)
    p = ca.vec(data)

    def each(name: str, *more: ca.MX) -> list[ca.MX]:
        return functions[name].map(count).call([stages, data, ca.MX(ca.DM(parameters)), *more])

    def block_diagonal(name: str, blocks: ca.MX) -> ca.MX:
        return ca.sparsity_cast(blocks, ca.kron(ca.Sparsity.diag(count), functions[name].sparsity_out(1)))

    def all_rows(stage_rows: ca.MX) -> ca.MX:
        return ca.vertcat(ca.vec(stage_rows), linear_rows @ w)

    costs, rows, _ = each("values")
    nlp = {"x": w, "p": p, "f": ca.sum2(costs), "g": all_rows(rows)}
    cost_factor, multipliers = ca.MX.sym("lam_f"), ca.MX.sym("lam_g", nlp["g"].numel())
    gradient, jacobian = each("gradient"), each("jacobian")
    hessian = each("hessian", cost_factor, ca.reshape(multipliers[: rows.numel()], -1, count))
    points = selection(stage_index[:, -one.points.numel() :].ravel(), size)
    damping = cost_factor * (_DAMPING * points.T @ points)
    derivatives = {
        "grad_f": ([w, p], [ca.sum2(gradient[0]), ca.densify(select.T @ ca.vec(gradient[1]))]),
        "jac_g": (
            [w, p],
            [
                all_rows(jacobian[0]),
                ca.vertcat(block_diagonal("jacobian", jacobian[1]) @ select, linear_rows),
            ],
        ),
        "hess_lag": (
            [w, p, cost_factor, multipliers],
            [ca.triu(select.T @ (block_diagonal("hessian", hessian[1]) @ select)) + damping],
        ),
    }
    return nlp, {name: ca.Function(name, *signature) for name, signature in derivatives.items()}


@functools.cache
def _stage_functions(one: Stage) -> dict[str, ca.Function]:
    v = ca.vertcat(one.start, one.previous, one.inputs, one.slacks, one.points)
    rows, cost = ca.vertcat(one.defects, one.constraints), one.cost
    cost_factor, multipliers = ca.SX.sym("cost_factor"), ca.SX.sym("multipliers", rows.numel())
    hessian = ca.hessian(cost_factor * cost + ca.dot(multipliers, rows), v)[0]
    arguments = [v, one.data, one.parameters]
    signatures = {
        "values": (arguments, [cost, rows, one.net_energy_J]),
        "gradient": (arguments, [cost, ca.densify(ca.gradient(cost, v))]),
        "jacobian": (arguments, [rows, ca.jacobian(rows, v)]),
        "hessian": ([*arguments, cost_factor, multipliers], [ca.SX(1, 1), hessian]),
    }
    return {
        name: compiled(ca.Function(name, *signature, {"cse": True})) for name, signature in signatures.items()
    }
