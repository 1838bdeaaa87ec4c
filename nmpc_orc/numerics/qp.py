"""The stage-wise QP that qp.h states and solves. Where there is no compiler, HPIPM solves it."""

from importlib import resources
from typing import NamedTuple

import casadi as ca
import numpy as np

from nmpc_orc.codegen.compiled import compiled_on_demand

_FREE = 1e3  # HPIPM bounds everything; no scaled step comes near this
_TOLERANCE = 1e-3
_HPIPM = {
    "mode": "speed_abs",
    "iter_max": 40,
    "mu0": 10.0,
    "res_g_max": 1e-3,
    "res_b_max": 1e-5,
    "res_d_max": 1e-5,
    "res_m_max": 1e-6,
}
_BODY = """
typedef char work_fits[sizeof(QpStage) <= {work} * sizeof(double) ? 1 : -1];
const QpProblem qp = {{hessians, gradients, rows, room, low, high}};
(void)sizeof(work_fits);
*iterations = qp_solve(&qp, {stages}, (QpStage *)work, steps);
"""


class QpSizes(NamedTuple):
    states: int
    chosen: int
    capped: int
    limits: int

    def shapes(self, stages: int) -> dict[str, tuple[int, int]]:
        """Of the arguments, in which the stages stand side by side. The rows are transposed."""
        width, rows = self.states + self.chosen, self.states + self.limits
        return {
            "hessians": (width, width * stages),
            "gradients": (width, stages),
            "rows": (width, rows * stages),
            "room": (rows, stages),
            "low": (self.chosen, stages),
            "high": (self.capped, stages),
        }

    @property
    def header(self) -> str:
        sizes = "".join(f"#define QP_{name.upper()} {size}\n" for name, size in self._asdict().items())
        return sizes + (resources.files(__package__) / "qp.h").read_text("utf-8")

    @property
    def work(self) -> int:
        """At least the numbers in a QpStage, as the compiler checks."""
        width, sides = self.states + self.chosen, self.limits + self.chosen + self.capped
        return (width + 1) * (self.states + self.limits + 2 * self.chosen + 1) + 7 * sides


def qp_solver(sizes: QpSizes, stages: int) -> ca.Function:
    """Gives each stage's variables, a number above 0 if it is solved, and a third result that must be kept in use."""
    return compiled_on_demand(
        "qp",
        (sizes, stages, _BODY),
        lambda: _riccati(sizes, stages),
        sizes.header,
        lambda: hpipm(sizes, stages),
    )


def _riccati(sizes: QpSizes, stages: int) -> ca.Function:
    inputs = sizes.shapes(stages)
    outputs = {"steps": inputs["gradients"], "iterations": (1, 1), "work": (sizes.work, stages)}
    sparsities = ([ca.Sparsity.dense(*shape) for shape in side.values()] for side in (inputs, outputs))
    body, options = _BODY.format(work=sizes.work, stages=stages), {"jit": False, "buffered": False}
    return ca.Function.jit("qp", body, list(inputs), list(outputs), *sparsities, options)


def hpipm(sizes: QpSizes, stages: int) -> ca.Function:
    arguments = [ca.MX.sym(name, *shape) for name, shape in sizes.shapes(stages).items()]
    hessians, gradients, slopes, room, low, high = arguments
    states, width, rows = sizes.states, hessians.size1(), room.size1()
    size = width * stages + states
    stage, state = np.divmod(np.arange(stages * states), states)
    links = ca.Sparsity.triplet(
        rows * stages, size, (stage * rows + state).tolist(), ((stage + 1) * width + state).tolist()
    )
    free = _FREE * (np.arange(stages) > 0) * np.ones((states, 1))  # the first state is given
    uncapped, last = np.full((sizes.chosen - sizes.capped, stages), _FREE), np.full(states, _FREE)
    qp = {
        "h": ca.diagcat(_block_diagonal(hessians, stages), 1e-6 * ca.DM.eye(states)),
        "g": ca.vertcat(ca.vec(gradients), np.zeros(states)),
        "a": ca.horzcat(_block_diagonal(slopes, stages).T, ca.DM(rows * stages, states)) - ca.DM(links, 1),
        "lba": ca.vec(ca.vertcat(room[:states, :], np.full((rows - states, stages), -_FREE))),
        "uba": ca.vec(room),
        "lbx": ca.vertcat(ca.vec(ca.vertcat(-free, low)), -last),
        "ubx": ca.vertcat(ca.vec(ca.vertcat(free, high, uncapped)), last),
    }
    options = {
        "N": stages,
        "nx": [states] * (stages + 1),
        "nu": [sizes.chosen] * stages + [0],
        "ng": [sizes.limits] * stages + [0],
        "hpipm": _HPIPM,
        "error_on_fail": False,
        "inputs_check": False,
    }
    solver = ca.conic("qp", "hpipm", {name: qp[name].sparsity() for name in "ha"}, options)
    # CasADi's HPIPM interface crashes on any argument or result that is left out, so all are kept in use.
    solution = solver(**qp, x0=qp["lbx"], lam_x0=qp["lbx"], lam_a0=qp["lba"])
    unused = ca.vertcat(solution["cost"], solution["lam_a"], solution["lam_x"])
    reached = ca.vertcat(qp["a"] @ solution["x"], solution["x"])
    excess = ca.fmax(reached - ca.vertcat(qp["uba"], qp["ubx"]), ca.vertcat(qp["lba"], qp["lbx"]) - reached)
    is_solved = (ca.mmax(excess) < _TOLERANCE) * (ca.fabs(solution["cost"]) < ca.inf)
    return ca.Function(
        "qp", arguments, [ca.reshape(solution["x"][:-states], width, stages), is_solved, unused]
    )


def _block_diagonal(blocks: ca.MX, count: int) -> ca.MX:
    block = ca.Sparsity.dense(blocks.size1(), blocks.size2() // count)
    return ca.sparsity_cast(blocks, ca.kron(ca.Sparsity.diag(count), block))
