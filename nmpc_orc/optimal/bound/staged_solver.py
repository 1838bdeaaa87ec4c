"""IPOPT on a nonlinear program (NLP) that is a chain of identical stages.

    minimise    the sum over the stages k of  cost(w[index_k], data_k)
    subject to  bounds on the imposed ones of  rows(w[index_k], data_k),  on the linear rows C w,  and on w

The derivatives are taken and compiled for one stage, and then assembled into the NLP's sparse matrices. So compiling
takes the same time for any length.

IPOPT gets the exact Hessian of the Lagrangian, plus a Levenberg-Marquardt term on each stage's states. The vapour zone
settles in a fraction of a second. Far from that equilibrium the linearised dynamics mislead, and IPOPT never recovers.
So each stage's term grows with the norm of its own defects. That changes the steps, and not the optimum.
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
from nmpc_orc.optimal.bound.tuning import TUNING, IpoptSettings
from nmpc_orc.optimal.problem.stage import Stage
from nmpc_orc.support.digests import digest, file_digest

_OPTIONS = {
    # The tolerances are loose, since a replay on the simulator checks the result.
    "ipopt.tol": 1e-3,
    "ipopt.constr_viol_tol": 1e-3,
    # IPOPT's "acceptable" termination serves as the test for a stall.
    "ipopt.acceptable_tol": 1.0,
    "ipopt.acceptable_iter": 3,
    "ipopt.mu_strategy": "monotone",
    "ipopt.barrier_tol_factor": 100,
    # A much lower pivot tolerance miscounts the inertia, and the short steps that follow look like a stall.
    "ipopt.mumps_pivtol": 1e-5,
    # Least-squares estimates of the multipliers would inherit the slacks' large penalties.
    "ipopt.constr_mult_init_max": 0,
    "ipopt.bound_push": 1e-3,
    "ipopt.bound_frac": 1e-3,
    "ipopt.slack_bound_push": 1e-2,
}
"""The options that all solves share. Their values are empirical."""
_WARM_START = {"ipopt.warm_start_init_point": "yes"} | {
    f"ipopt.warm_start_{name}": 1e-9
    for name in ("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac", "mult_bound_push")
}
"""The options that make IPOPT go on from an iterate without first moving it away from the bounds."""

_last_assembled: dict[object, tuple[dict[str, ca.MX], dict[str, ca.Function]]] = {}
"""A cache of one NLP. The windows of a guess are mostly alike, and assembling takes a third as long as solving."""


class IpoptIterate(NamedTuple):
    variables: np.ndarray
    multipliers: tuple[np.ndarray, np.ndarray] | None = None
    """The multipliers of the variables' bounds and of the rows. With them, IPOPT goes on where it stopped."""


class IpoptResult(NamedTuple):
    converged: bool
    status: str
    iterations: int
    iterate: IpoptIterate


class StagedSolver:
    """The NLP of one chain, which can be solved with different data, bounds and settings."""

    def __init__(
        self,
        stage: Stage,
        parameters: np.ndarray,
        stage_index: np.ndarray,
        is_imposed: np.ndarray,
        linear_rows: ca.DM,
    ) -> None:
        """Assemble the NLP.

        Args:
            stage: The stage that is repeated.
            parameters: The plant's parameters.
            stage_index: For each stage, the indices in w of its start, previous inputs, inputs, slacks and points.
            is_imposed: For each stage, which of its defects and inequalities are rows of the NLP.
            linear_rows: The matrix C, whose rows follow those of the stages.
        """
        self.stage_values = _stage_functions(stage)["values"]
        key = (
            stage,
            parameters.tobytes(),
            stage_index.tobytes(),
            is_imposed.tobytes(),
            linear_rows.serialize(),
        )
        if key not in _last_assembled:
            _last_assembled.clear()
            _last_assembled[key] = _assemble(stage, parameters, stage_index, is_imposed, linear_rows)
        self._nlp, self._derivatives = _last_assembled[key]

    def solve(
        self,
        start: IpoptIterate,
        settings: IpoptSettings,
        left_s: float,
        data: np.ndarray,
        **bounds: np.ndarray,
    ) -> IpoptResult:
        """Run IPOPT for at most `left_s`. `data` has a row for each stage, and `bounds` are lbx, ubx, lbg and ubg."""
        options = ipopt.QUIET | ipopt.STAGED | _OPTIONS | (_WARM_START if start.multipliers else {})
        options |= {
            "ipopt.mu_init": settings.first_barrier,
            "ipopt.mu_target": settings.last_barrier,
            # A solve must come near its last barrier before it ends. One that has stalled may be ten times as far off.
            "ipopt.compl_inf_tol": 3 * settings.last_barrier,
            "ipopt.acceptable_compl_inf_tol": 30 * settings.last_barrier,
            "ipopt.acceptable_obj_change_tol": settings.stall_gain,
            "ipopt.acceptable_constr_viol_tol": settings.stall_defect,
            "ipopt.accept_every_trial_step": "no" if settings.line_search else "yes",
            "ipopt.max_iter": settings.max_iterations,
            "ipopt.max_wall_time": left_s,
        }
        solver = ca.nlpsol("bound", "ipopt", self._nlp, options | self._derivatives)
        lam_x0, lam_g0 = start.multipliers or (0, 0)
        result = solver(
            x0=start.variables, lam_x0=lam_x0, lam_g0=lam_g0, p=np.append(data, settings.damping), **bounds
        )
        w, lam_x, lam_g = (result[name].full().ravel() for name in ("x", "lam_x", "lam_g"))
        converged = ipopt.succeeded(solver)
        stats = solver.stats()
        return IpoptResult(
            converged, stats["return_status"], stats["iter_count"], IpoptIterate(w, (lam_x, lam_g))
        )


def selection(index: np.ndarray, size: int) -> ca.DM:
    """Return the sparse matrix that picks the entries `index` from a vector of the given size."""
    return ca.DM(ca.Sparsity.triplet(len(index), size, list(range(len(index))), index.tolist()), 1.0)


def _assemble(
    stage: Stage, parameters: np.ndarray, stage_index: np.ndarray, is_imposed: np.ndarray, linear_rows: ca.DM
) -> tuple[dict[str, ca.MX], dict[str, ca.Function]]:
    """Return the NLP, and its derivatives as options of `nlpsol`. Its parameters are the data and the damping."""
    functions = _stage_functions(stage)
    count = len(stage_index)
    size = linear_rows.size2()
    w = ca.MX.sym("w", size)
    data = ca.MX.sym("data", stage.data.numel(), count)
    damping = ca.MX.sym("damping")
    p = ca.vertcat(ca.vec(data), damping)
    stage_variables = ca.reshape(w[stage_index.ravel().tolist()], -1, count)
    pick_imposed = selection(np.flatnonzero(is_imposed), is_imposed.size)
    imposed_count = pick_imposed.size1()

    def for_all_stages(name: str, *further: ca.MX) -> list[ca.MX]:
        """Call a stage's function on every stage. An argument without a column for each stage is shared by all."""
        is_shared = [False, False, True, *(argument.size2() < count for argument in further)]
        mapped = functions[name].map(count, is_shared, [False] * functions[name].n_out())
        return mapped.call([stage_variables, data, ca.MX(ca.DM(parameters)), *further])

    def nlp_rows(stage_rows: ca.MX) -> ca.MX:
        return ca.vertcat(pick_imposed @ ca.vec(stage_rows), linear_rows @ w)

    costs, rows, _ = for_all_stages("values")
    nlp = {"x": w, "p": p, "f": ca.sum2(costs), "g": nlp_rows(rows)}

    costs, gradients = for_all_stages("gradient")
    gradient = ca.densify(selection(stage_index.ravel(), size).T @ ca.vec(gradients))

    rows, jacobians = for_all_stages("jacobian")
    row_index = np.where(is_imposed.ravel(), is_imposed.cumsum() - 1, -1).reshape(count, -1)
    block_rows, block_columns = functions["jacobian"].sparsity_out(1).get_triplet()
    jacobian = _summed(
        jacobians, row_index[:, block_rows], stage_index[:, block_columns], imposed_count, size
    )

    cost_factor = ca.MX.sym("lam_f")
    multipliers = ca.MX.sym("lam_g", nlp["g"].numel())
    stage_multipliers = ca.reshape(ca.densify(pick_imposed.T @ multipliers[:imposed_count]), -1, count)
    _, hessians = for_all_stages("hessian", cost_factor, stage_multipliers, damping)
    # IPOPT takes the upper triangle, so the smaller of each nonzero's two indices is its row.
    index_pairs = stage_index[:, functions["hessian"].sparsity_out(1).get_triplet()]
    hessian = _summed(hessians, index_pairs.min(axis=1), index_pairs.max(axis=1), size, size)

    derivatives = {
        "grad_f": ([w, p], [ca.sum2(costs), gradient]),
        "jac_g": ([w, p], [nlp_rows(rows), ca.vertcat(jacobian, linear_rows)]),
        "hess_lag": ([w, p, cost_factor, multipliers], [hessian]),
    }
    return nlp, {name: ca.Function(name, *signature) for name, signature in derivatives.items()}


def _summed(blocks: ca.MX, rows: np.ndarray, columns: np.ndarray, height: int, width: int) -> ca.MX:
    """Return the sparse matrix that has each nonzero of the blocks added at its row and column. Row -1 drops it."""
    used = np.flatnonzero(rows >= 0)
    places, target = np.unique(columns.ravel()[used] * height + rows.ravel()[used], return_inverse=True)
    sparsity = ca.Sparsity.triplet(height, width, (places % height).tolist(), (places // height).tolist())
    nonzeros = blocks.nz[used.tolist()].reshape((-1, 1))
    return ca.MX(sparsity, ca.densify(selection(target, len(places)).T @ nonzeros))


@functools.cache
def _stage_functions(stage: Stage) -> dict[str, ca.Function]:
    """Return the compiled functions of one stage, by name. A derivative is the second result of its function.

    The derivatives are built only if their compiled code is not in the cache.
    """
    variables = ca.vertcat(stage.start, stage.previous_inputs, stage.inputs, stage.slacks, stage.points)
    arguments = [variables, stage.data, stage.parameters]
    rows = ca.vertcat(stage.defects, stage.constraints)
    cost = stage.cost
    values = ca.Function("values", arguments, [cost, rows, stage.energies_J])
    cost_factor = ca.SX.sym("cost_factor")
    multipliers = ca.SX.sym("multipliers", rows.numel())
    damping = ca.SX.sym("damping")

    def hessian() -> ca.SX:
        added = TUNING.min_damping + damping * ca.fmin(ca.norm_2(stage.defects), TUNING.max_damped_defect)
        exact = ca.hessian(cost_factor * cost + ca.dot(multipliers, rows), variables)[0]
        identity_on_points = ca.hessian(ca.sumsqr(stage.points) / 2, variables)[0]
        return ca.triu(exact) + added * identity_on_points

    def builder(name: str, results: Callable[[], list[ca.SX]], *further: ca.SX) -> Callable[[], ca.Function]:
        return lambda: ca.Function(name, [*arguments, *further], results(), {"cse": True})

    key = digest(
        values.serialize(), file_digest(Path(__file__)), TUNING.min_damping, TUNING.max_damped_defect
    )
    builders = {  # The one that takes longest to compile comes first.
        "hessian": builder("hessian", lambda: [ca.SX(1, 1), hessian()], cost_factor, multipliers, damping),
        "jacobian": builder("jacobian", lambda: [rows, ca.jacobian(rows, variables)]),
        "gradient": builder("gradient", lambda: [cost, ca.densify(ca.gradient(cost, variables))]),
        "values": lambda: values,
    }
    with ThreadPoolExecutor(2) as threads:
        functions = threads.map(lambda name: compiled_on_demand(name, key, builders[name]), builders)
        return dict(zip(builders, functions, strict=True))
