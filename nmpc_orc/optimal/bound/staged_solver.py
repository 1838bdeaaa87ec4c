"""IPOPT on a chain of stages.

Derivatives are taken for one stage and assembled, so building takes the same time for any length.
"""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import casadi as ca
import numpy as np

from nmpc_orc.codegen.compiled import compiled_on_demand
from nmpc_orc.numerics import ipopt
from nmpc_orc.optimal.problem.stage import Stage
from nmpc_orc.support.digests import digest, file_digest

_LEAST_DAMPING = 1e-4
_LARGEST_DEFECT = 10.0  # that still adds to the damping

_OPTIONS = {
    "ipopt.tol": 1e-3,
    "ipopt.constr_viol_tol": 1e-3,
    "ipopt.acceptable_tol": 1.0,
    "ipopt.acceptable_iter": 3,
    "ipopt.mu_strategy": "monotone",
    "ipopt.barrier_tol_factor": 100,
    "ipopt.mumps_pivtol": 1e-5,  # much less miscounts the inertia, and the short steps that follow look like a stall
    "ipopt.constr_mult_init_max": 0,  # least-squares multipliers would inherit the slacks' large penalties
    "ipopt.bound_push": 1e-3,
    "ipopt.bound_frac": 1e-3,
    "ipopt.slack_bound_push": 1e-2,
}
_WARM = {"ipopt.warm_start_init_point": "yes"} | {
    f"ipopt.warm_start_{name}": 1e-9
    for name in ("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac", "mult_bound_push")
}


_latest: dict[object, tuple[dict[str, ca.MX], dict[str, ca.Function]]] = {}


class Effort(NamedTuple):
    """The stretch of the central path to follow, by its barrier parameter, and when to stop short of its end.

    Power can be all but level along a long, curved valley, such as the timing of a superheat peak. IPOPT
    crawls along it, so a solve also ends once its steps gain less than `stall` of the cost.
    """

    first_barrier: float = 1e-2
    last_barrier: float = 1e-4
    max_iterations: int = 120
    stall: float = 3e-5
    largest_defect: float = 0.3
    """Of a solve that has stalled."""
    damping: float = 0.2
    """Of each stage's states, for each unit of its defects."""
    line_search: bool = False
    """It lets one awkward stage hold up all the others, but rescues some solves that damping alone does not."""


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
    """Each row of `stage_index` picks one stage's variables, and each of `kept` its rows. `linear_rows` follow."""

    def __init__(
        self,
        one: Stage,
        parameters: np.ndarray,
        stage_index: np.ndarray,
        kept: np.ndarray,
        linear_rows: ca.DM,
    ) -> None:
        self.stage_values = _stage_functions(one)["values"]
        # The windows of a guess are mostly alike, and assembling one takes a third as long as solving it.
        key = one, parameters.tobytes(), stage_index.tobytes(), kept.tobytes(), linear_rows.serialize()
        if key not in _latest:
            _latest.clear()
            _latest[key] = _assemble(one, parameters, stage_index, kept, linear_rows)
        self._nlp, self._derivatives = _latest[key]

    def solve(
        self, start: Iterate, effort: Effort, left_s: float, data: np.ndarray, **bounds: np.ndarray
    ) -> Attempt:
        options = ipopt.QUIET | ipopt.STAGED | _OPTIONS | (_WARM if start.multipliers else {})
        options |= {
            "ipopt.mu_init": effort.first_barrier,
            "ipopt.mu_target": effort.last_barrier,
            "ipopt.compl_inf_tol": 3 * effort.last_barrier,
            "ipopt.acceptable_compl_inf_tol": 30 * effort.last_barrier,
            "ipopt.acceptable_obj_change_tol": effort.stall,
            "ipopt.acceptable_constr_viol_tol": effort.largest_defect,
            "ipopt.accept_every_trial_step": "no" if effort.line_search else "yes",
            "ipopt.max_iter": effort.max_iterations,
            "ipopt.max_wall_time": left_s,
        }
        solver = ca.nlpsol("bound", "ipopt", self._nlp, options | self._derivatives)
        lam_x0, lam_g0 = start.multipliers or (0, 0)
        result = solver(
            x0=start.variables, lam_x0=lam_x0, lam_g0=lam_g0, p=np.append(data, effort.damping), **bounds
        )
        w, lam_x, lam_g = (result[name].full().ravel() for name in ("x", "lam_x", "lam_g"))
        converged, stats = ipopt.succeeded(solver), solver.stats()
        return Attempt(converged, stats["return_status"], stats["iter_count"], Iterate(w, (lam_x, lam_g)))


def selection(index: np.ndarray, size: int) -> ca.DM:
    """The matrix that picks `index` from a vector."""
    return ca.DM(ca.Sparsity.triplet(len(index), size, list(range(len(index))), index.tolist()), 1.0)


def _assemble(
    one: Stage, parameters: np.ndarray, stage_index: np.ndarray, kept: np.ndarray, linear_rows: ca.DM
) -> tuple[dict[str, ca.MX], dict[str, ca.Function]]:
    """The NLP, and its derivatives as options of `nlpsol`."""
    count, size, functions = len(stage_index), linear_rows.size2(), _stage_functions(one)
    w, data = ca.MX.sym("w", size), ca.MX.sym("data", one.data.numel(), count)
    stages, damping = ca.reshape(w[stage_index.ravel().tolist()], -1, count), ca.MX.sym("damping")
    p = ca.vertcat(ca.vec(data), damping)
    pick, row_index = (
        selection(np.flatnonzero(kept), kept.size),
        np.where(kept.ravel(), kept.cumsum() - 1, -1),
    )

    def each(name: str, *more: ca.MX) -> list[ca.MX]:
        shared = [False, False, True, *(argument.size2() < count for argument in more)]
        mapped = functions[name].map(count, shared, [False] * functions[name].n_out())
        return mapped.call([stages, data, ca.MX(ca.DM(parameters)), *more])

    def all_rows(stage_rows: ca.MX) -> ca.MX:
        return ca.vertcat(pick @ ca.vec(stage_rows), linear_rows @ w)

    costs, rows, _ = each("values")
    nlp = {"x": w, "p": p, "f": ca.sum2(costs), "g": all_rows(rows)}
    cost_factor, multipliers = ca.MX.sym("lam_f"), ca.MX.sym("lam_g", nlp["g"].numel())
    (cost, gradients), (rows, jacobians) = each("gradient"), each("jacobian")
    _, hessians = each(
        "hessian",
        cost_factor,
        ca.reshape(ca.densify(pick.T @ multipliers[: pick.size1()]), -1, count),
        damping,
    )

    gradient = ca.densify(selection(stage_index.ravel(), size).T @ ca.vec(gradients))
    down, across = functions["jacobian"].sparsity_out(1).get_triplet()
    jacobian = _summed(
        jacobians, row_index.reshape(count, -1)[:, down], stage_index[:, across], pick.size1(), size
    )
    ends = stage_index[:, functions["hessian"].sparsity_out(1).get_triplet()]
    hessian = _summed(hessians, ends.min(axis=1), ends.max(axis=1), size, size)
    derivatives = {
        "grad_f": ([w, p], [ca.sum2(cost), gradient]),
        "jac_g": ([w, p], [all_rows(rows), ca.vertcat(jacobian, linear_rows)]),
        "hess_lag": ([w, p, cost_factor, multipliers], [hessian]),
    }
    return nlp, {name: ca.Function(name, *signature) for name, signature in derivatives.items()}


def _summed(blocks: ca.MX, rows: np.ndarray, columns: np.ndarray, height: int, width: int) -> ca.MX:
    """A sparse matrix, to which each nonzero of the blocks is added at its row and column, unless its row is -1."""
    used = np.flatnonzero(rows >= 0)
    places, target = np.unique(columns.ravel()[used] * height + rows.ravel()[used], return_inverse=True)
    sparsity = ca.Sparsity.triplet(height, width, (places % height).tolist(), (places // height).tolist())
    return ca.MX(
        sparsity, ca.densify(selection(target, len(places)).T @ blocks.nz[used.tolist()].reshape((-1, 1)))
    )


@functools.cache
def _stage_functions(one: Stage) -> dict[str, ca.Function]:
    v = ca.vertcat(one.start, one.previous, one.inputs, one.slacks, one.points)
    rows, cost, arguments = ca.vertcat(one.defects, one.constraints), one.cost, [v, one.data, one.parameters]
    values = ca.Function("values", arguments, [cost, rows, one.energies_J])
    cost_factor, damping = ca.SX.sym("cost_factor"), ca.SX.sym("damping")
    multipliers = ca.SX.sym("multipliers", rows.numel())

    def hessian() -> ca.SX:
        # The vapour zone settles in a fraction of a second. Far from there the linearised dynamics mislead, and
        # IPOPT strays for good. So a stage is damped by its own defects, which changes the steps and not the optimum.
        added = _LEAST_DAMPING + damping * ca.fmin(ca.norm_2(one.defects), _LARGEST_DEFECT)
        exact = ca.hessian(cost_factor * cost + ca.dot(multipliers, rows), v)[0]
        return ca.triu(exact) + added * ca.hessian(ca.sumsqr(one.points) / 2, v)[0]

    def derivative(name: str, results: Callable[[], list[ca.SX]], *more: ca.SX) -> Callable[[], ca.Function]:
        return lambda: ca.Function(name, [*arguments, *more], results(), {"cse": True})

    key = digest(values.serialize(), file_digest(Path(__file__)))
    makers = {  # the longest to compile comes first
        "hessian": derivative("hessian", lambda: [ca.SX(1, 1), hessian()], cost_factor, multipliers, damping),
        "jacobian": derivative("jacobian", lambda: [rows, ca.jacobian(rows, v)]),
        "gradient": derivative("gradient", lambda: [cost, ca.densify(ca.gradient(cost, v))]),
        "values": lambda: values,
    }
    with ThreadPoolExecutor(2) as threads:
        return dict(
            zip(
                makers,
                threads.map(lambda name: compiled_on_demand(name, key, makers[name]), makers),
                strict=True,
            )
        )
