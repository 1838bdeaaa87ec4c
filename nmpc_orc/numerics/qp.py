"""The QP of an optimal control problem, solved by an interior-point method with a Riccati recursion.

Each stage k = 0 .. N-1 has the variables z = [x; u], and its own matrices and vectors:

    minimise    the sum over the stages of z' H z / 2 + g' z
    subject to  x = 0 in the first stage, and the next stage's x = A z - a
                C z <= c,  u >= lbu,  and the first nbu entries of u <= ubu

The solver is the C code in qp.h, which also holds its tuning. This module wraps it as a CasADi function. Where there is
no C compiler, HPIPM solves the same problem.
"""

from importlib import resources
from typing import NamedTuple

import casadi as ca
import numpy as np

from nmpc_orc.codegen.compiled import compiled_on_demand, is_source_wanted

_C_BODY = """
static void {name}_body(const double *hessians, const double *gradients, const double *jacobians, const double *rhs,
                       const double *lbu, const double *ubu, double *solution, double *iterations, double *work) {{
    typedef char work_fits[sizeof(QpStage) <= {work_size} * sizeof(double) ? 1 : -1];
    const QpProblem qp = {{hessians, gradients, jacobians, rhs, lbu, ubu}};
    (void)sizeof(work_fits);
    *iterations = qp_solve(&qp, {stages}, (QpStage *)work, solution);
}}
"""
"""The C function behind the CasADi function. Its first line fails to compile if the work space is too small."""

_HPIPM_OPTIONS = {
    "mode": "speed_abs",
    "iter_max": 40,
    "mu0": 10.0,
    "res_g_max": 1e-3,
    "res_b_max": 1e-5,
    "res_d_max": 1e-5,
    "res_m_max": 1e-6,
}
"""HPIPM's fastest mode, with the iteration limit and the gap tolerance of qp.h."""
_HPIPM_INFINITY = 1e3
"""HPIPM needs both bounds on everything. This stands for none, since no scaled variable comes near it."""
_HPIPM_FEASIBILITY_TOLERANCE = 1e-3
"""HPIPM's result counts as a solution if it violates no constraint by more than this."""
_HPIPM_TERMINAL_WEIGHT = 1e-6
"""HPIPM has a state after the last stage. This negligible weight on it keeps its Hessian positive definite."""


class QpSizes(NamedTuple):
    """The sizes of one stage."""

    nx: int
    """The number of states."""
    nu: int
    """The number of controls. Each has a lower bound."""
    nbu: int
    """The number of controls that also have an upper bound. They come first."""
    ng: int
    """The number of general constraints, which are the rows of C."""

    def argument_shapes(self, stages: int) -> dict[str, tuple[int, int]]:
        """Return the shape of each of the solver's arguments, in which the stages stand side by side.

        `jacobians` holds each stage's [A; C] transposed, and `rhs` its [a; c].
        """
        nz = self.nx + self.nu
        rows = self.nx + self.ng
        return {
            "hessians": (nz, nz * stages),
            "gradients": (nz, stages),
            "jacobians": (nz, rows * stages),
            "rhs": (rows, stages),
            "lbu": (self.nu, stages),
            "ubu": (self.nbu, stages),
        }

    def header(self, saves_memory: bool) -> str:
        """Return the text of qp.h, after the definitions that it needs. It explains `saves_memory`."""
        values = self._asdict() | {"saves_memory": int(saves_memory)}
        definitions = "".join(f"#define QP_{name.upper()} {value}\n" for name, value in values.items())
        return definitions + (resources.files(__package__) / "qp.h").read_text("utf-8")

    def work_size(self, saves_memory: bool) -> int:
        """Return the number of doubles in qp.h's `QpStage`."""
        nz = self.nx + self.nu
        inequalities = self.ng + self.nu + self.nbu
        transposed = 0 if saves_memory else nz * (self.nx + self.ng) + self.nx * self.nu
        return (nz + 2) * self.nu + self.nx + nz + 7 * inequalities + transposed


def qp_solver(sizes: QpSizes, stages: int) -> ca.Function:
    """Return the solver, whose arguments are those of `QpSizes.argument_shapes`.

    It has three results: the solution z with a column for each stage, a number that is above 0 if the QP was solved,
    and its work space. A caller's expression must depend on the work space, or CasADi allocates no memory for it.
    Exported source gets the form of the solver that saves memory.
    """
    saves_memory = is_source_wanted()
    work_size = sizes.work_size(saves_memory)
    name = f"qp_{stages}"  # One exported source may hold the solvers of several horizons.
    return compiled_on_demand(
        name,
        sizes,
        lambda: _riccati_solver(name, sizes, stages, work_size),
        (sizes.header(saves_memory), _C_BODY.format(name=name, work_size=work_size, stages=stages)),
        lambda: hpipm(sizes, stages),
    )


def _riccati_solver(name: str, sizes: QpSizes, stages: int, work_size: int) -> ca.Function:
    """Return a function that calls qp.h. It can be evaluated only once it has been compiled with that header."""
    inputs = sizes.argument_shapes(stages)
    outputs = {"solution": inputs["gradients"], "iterations": (1, 1), "work": (work_size, stages)}
    sparsities = ([ca.Sparsity.dense(*shape) for shape in shapes.values()] for shapes in (inputs, outputs))
    body = f"{name}_body({', '.join([*inputs, *outputs])});"
    options = {"jit": False, "buffered": False}
    return ca.Function.jit(name, body, list(inputs), list(outputs), *sparsities, options)


def hpipm(sizes: QpSizes, stages: int) -> ca.Function:
    """Return a solver with the arguments and results of `qp_solver`, which uses the HPIPM that comes with CasADi."""
    arguments = [ca.MX.sym(name, *shape) for name, shape in sizes.argument_shapes(stages).items()]
    qp = _as_one_sparse_qp(sizes, stages, arguments)
    options = {
        "N": stages,
        "nx": [sizes.nx] * (stages + 1),
        "nu": [sizes.nu] * stages + [0],
        "ng": [sizes.ng] * stages + [0],
        "hpipm": _HPIPM_OPTIONS,
        "error_on_fail": False,
        "inputs_check": False,
    }
    solver = ca.conic("qp", "hpipm", {"h": qp["h"].sparsity(), "a": qp["a"].sparsity()}, options)
    # CasADi's HPIPM interface crashes on any argument or result that is left out, so all are kept in use.
    result = solver(**qp, x0=qp["lbx"], lam_x0=qp["lbx"], lam_a0=qp["lba"])
    unused = ca.vertcat(result["cost"], result["lam_a"], result["lam_x"])

    values = ca.vertcat(qp["a"] @ result["x"], result["x"])
    violations = ca.fmax(values - ca.vertcat(qp["uba"], qp["ubx"]), ca.vertcat(qp["lba"], qp["lbx"]) - values)
    is_solved = (ca.mmax(violations) < _HPIPM_FEASIBILITY_TOLERANCE) * (ca.fabs(result["cost"]) < ca.inf)
    solution = ca.reshape(result["x"][: -sizes.nx], sizes.nx + sizes.nu, stages)
    return ca.Function("qp", arguments, [solution, is_solved, unused])


def _as_one_sparse_qp(sizes: QpSizes, stages: int, arguments: list[ca.MX]) -> dict[str, ca.MX]:
    """Return the arguments of CasADi's `conic`. Its variables are each stage's z, and then the final state."""
    hessians, gradients, jacobians, rhs, lbu, ubu = arguments
    nx, nu, nbu, ng = sizes
    rows = nx + ng
    # This matrix picks the next stage's x, in each stage's rows of the dynamics.
    stage, state = np.divmod(np.arange(stages * nx), nx)
    next_states = ca.Sparsity.triplet(
        rows * stages,
        (nx + nu) * stages + nx,
        (stage * rows + state).tolist(),
        ((stage + 1) * (nx + nu) + state).tolist(),
    )
    state_bounds = _HPIPM_INFINITY * (np.arange(stages) > 0) * np.ones((nx, 1))  # The first state is 0.
    final_bounds = np.full(nx, _HPIPM_INFINITY)
    no_upper_bounds = np.full((nu - nbu, stages), _HPIPM_INFINITY)
    stage_rows = ca.horzcat(_block_diagonal(jacobians, stages).T, ca.DM(rows * stages, nx))
    return {
        "h": ca.diagcat(_block_diagonal(hessians, stages), _HPIPM_TERMINAL_WEIGHT * ca.DM.eye(nx)),
        "g": ca.vertcat(ca.vec(gradients), np.zeros(nx)),
        "a": stage_rows - ca.DM(next_states, 1),
        "lba": ca.vec(ca.vertcat(rhs[:nx, :], np.full((ng, stages), -_HPIPM_INFINITY))),
        "uba": ca.vec(rhs),
        "lbx": ca.vertcat(ca.vec(ca.vertcat(-state_bounds, lbu)), -final_bounds),
        "ubx": ca.vertcat(ca.vec(ca.vertcat(state_bounds, ubu, no_upper_bounds)), final_bounds),
    }


def _block_diagonal(blocks: ca.MX, count: int) -> ca.MX:
    """Return the block-diagonal matrix of `count` dense blocks that stand side by side."""
    block = ca.Sparsity.dense(blocks.size1(), blocks.size2() // count)
    return ca.sparsity_cast(blocks, ca.kron(ca.Sparsity.diag(count), block))
