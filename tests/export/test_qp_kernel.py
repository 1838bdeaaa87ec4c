"""The hand-written QP solver, against HPIPM and under the sanitizers."""

import ctypes
import subprocess

import casadi as ca
import numpy as np
import pytest

from nmpc_orc.codegen.compact.source import compact_source
from nmpc_orc.codegen.compiled import linking
from nmpc_orc.controllers.nmpc import running
from nmpc_orc.controllers.nmpc.rti import backend
from nmpc_orc.loading.controller_files import load_controller
from nmpc_orc.loop.closed_loop import make_loop
from nmpc_orc.numerics.qp import QpSizes, hpipm, qp_solver
from nmpc_orc.numerics.sqp import branches

SIZES, STAGES = QpSizes(nx=5, nu=4, nbu=2, ng=6), 7

DRIVER = """
#include <stdio.h>
#include <stdlib.h>
static double *taken(int count) {
    double *values = malloc(count * sizeof *values);
    if (fread(values, sizeof *values, count, stdin) != (size_t)count) exit(3);
    return values;
}
int main(int count, char **words) {
    const int stages = atoi(words[count - 1]), each[] = {
        QP_NZ * QP_NZ, QP_NZ, QP_ROWS * QP_NZ, QP_ROWS, QP_NU, QP_NBU};
    for (int left = atoi(words[1]); left; left--) {
        double *parts[6], *z = malloc(stages * QP_NZ * sizeof *z);
        QpStage *work = malloc(stages * sizeof *work);
        QP_EACH(i, 6) parts[i] = taken(stages * each[i]);
        const QpProblem qp = {parts[0], parts[1], parts[2], parts[3], parts[4], parts[5]};
        printf("%d\\n", qp_solve(&qp, stages, work, z));
        QP_EACH(i, 6) free(parts[i]);
        free(z), free(work);
    }
    return 0;
}
"""


def random_qp(seed):
    """Return a QP with a row for each stage. It is feasible, since each constraint has a slack in u."""
    rng = np.random.default_rng(seed)
    nx, nu, nbu, ng = SIZES
    nz = nx + nu
    roots = rng.standard_normal((STAGES, nz, nz))
    jacobians = rng.standard_normal((STAGES, nx + ng, nz)) * (rng.random((nx + ng, nz)) < 0.7)
    jacobians[:, :nx] *= 0.4
    jacobians[:, :, nx + nbu :] = 0
    jacobians[:, nx + np.arange(ng), nx + nbu + np.arange(ng) % 2] = -1
    gradients = rng.standard_normal((STAGES, nz))
    gradients[:, nx + nbu :] = rng.uniform(0.1, 30, 2)
    lbu = np.hstack([-rng.random((STAGES, nbu)), np.zeros((STAGES, nu - nbu))])
    return {
        "hessians": roots @ roots.transpose(0, 2, 1) / nz + 0.01 * np.eye(nz),
        "gradients": gradients,
        "jacobians": jacobians,
        "rhs": 0.3 * rng.standard_normal((STAGES, nx + ng)),
        "lbu": lbu,
        "ubu": rng.random((STAGES, nbu)),
    }


def badly_scaled(seed):
    """Return a QP with the solution of `random_qp`, but with its cost and constraints rescaled."""
    problem, factors = random_qp(seed), 10 ** np.random.default_rng(seed).uniform(-2, 3, SIZES.ng)
    problem["jacobians"][:, SIZES.nx :] *= factors[:, None]
    problem["rhs"][:, SIZES.nx :] *= factors
    return problem | {name: 100 * problem[name] for name in ("hessians", "gradients")}


def infeasible(seed):
    problem, row = random_qp(seed), SIZES.nx
    problem["jacobians"][seed % STAGES, row] = np.eye(SIZES.nx + SIZES.nu)[SIZES.nx]
    problem["rhs"][seed % STAGES, row] = -1.5  # below that input's bound
    return problem


def not_finite(seed):
    problem, rng = random_qp(seed), np.random.default_rng(seed)
    last_stage = list(problem.values())[seed % 6][-2]
    last_stage.flat[rng.integers(last_stage.size)] = (np.nan, np.inf, -np.inf)[seed // 6 % 3]
    return problem


def cost(problem, steps):
    return np.einsum("ki,kij,kj", steps, problem["hessians"], steps) / 2 + np.sum(
        problem["gradients"] * steps
    )


def solve(solver, problem):
    steps, iterations, _ = solver(*(part.reshape(-1, part.shape[-1]).T for part in problem.values()))
    return steps.full().T, int(iterations)


def test_it_agrees_with_hpipm_on_random_problems_however_they_are_scaled():
    ours, theirs = qp_solver(SIZES, STAGES), hpipm(SIZES, STAGES)
    for seed in range(100):
        expected, is_solved = solve(theirs, random_qp(seed))
        assert is_solved
        for problem in random_qp(seed), badly_scaled(seed):
            steps, iterations = solve(ours, problem)
            assert 0 < iterations <= 40 and steps == pytest.approx(expected, abs=0.01), seed
            assert cost(random_qp(seed), steps) < cost(random_qp(seed), expected) + 2e-3


@pytest.mark.parametrize("make", [infeasible, not_finite])
def test_it_calls_no_senseless_problem_solved(make):
    solver = qp_solver(SIZES, STAGES)
    assert [seed for seed in range(90) if solve(solver, make(seed))[1]] == []


@pytest.mark.parametrize(
    ("flags", "saves_memory"),
    [([], False), pytest.param(["-U__SSE2__"], True, marks=pytest.mark.study)],
    ids=["vectors", "plain"],
)
def test_the_sanitizers_find_nothing(built, tmp_path, flags, saves_memory):
    (tmp_path / "driver.c").write_text(SIZES.header(saves_memory) + DRIVER)
    program = built(
        tmp_path, "driver.c", "-O1", "-fsanitize=address,undefined", "-fno-sanitize-recover=all", *flags
    )
    problems = [
        make(seed) for make in (random_qp, badly_scaled, infeasible, not_finite) for seed in range(36)
    ]
    data = b"".join(part.tobytes() for problem in problems for part in problem.values())
    done = subprocess.run(
        [program, str(len(problems)), str(STAGES)], input=data, capture_output=True, timeout=60
    )
    assert (done.returncode, done.stderr) == (0, b"")
    assert [int(count) > 0 for count in done.stdout.split()] == [True] * 72 + [False] * 72


def test_exported_solvers_of_two_horizons_share_one_source_and_give_the_same_solutions(built, tmp_path):
    """The exported form saves memory. A tracking NMPC has two horizons, of which one is for its set-points."""
    problem = [part.reshape(-1, part.shape[-1]).T for part in random_qp(0).values()]

    def solutions(kind):
        first_stage = [part[:, : part.shape[1] // STAGES] for part in problem]
        pairs = (STAGES, problem), (1, first_stage)
        return ca.veccat(*(qp_solver(SIZES, stages)(*map(kind, parts))[0] for stages, parts in pairs))

    with linking(as_source=True) as linkage:
        source = compact_source(ca.Function("both", [], [solutions(ca.MX)]))
    expected = solutions(ca.DM).full().ravel()
    (tmp_path / "both.c").write_text(
        f"{linkage.hand_written}{source.text}void solve(double *z, double *work) {{ {source.entry}(0, &z, work); }}\n"
    )
    found, work = np.zeros_like(expected), np.zeros(source.work_size)
    ctypes.CDLL(built(tmp_path, "both.c", "-shared", "-fPIC")).solve(found.ctypes, work.ctypes)
    assert np.abs(expected).max() > 0.1 and found == pytest.approx(expected, abs=1e-8)


class Recorder(ca.Callback):
    """Stands in for the QP solver, and records its solutions beside those of HPIPM."""

    def __init__(self, sizes, stages):
        super().__init__()
        self.ours = qp_solver(sizes, stages)
        self.theirs = hpipm(sizes, stages)
        self.pairs = []
        self.construct("recorder")

    def get_n_in(self):
        return 6

    def get_n_out(self):
        return 3

    def get_sparsity_in(self, index):
        return self.ours.sparsity_in(index)

    def get_sparsity_out(self, index):
        return self.ours.sparsity_out(index)

    def eval(self, arguments):
        results = self.ours.call(arguments)
        self.pairs.append((results[0].full(), float(results[1]), self.theirs.call(arguments)[0].full()))
        return results


def test_it_agrees_with_hpipm_on_the_problems_of_a_run(case_of, short_limit, monkeypatch):
    recorders, made = [], {}
    monkeypatch.setattr(
        branches, "qp_solver", lambda *sizes: recorders.append(Recorder(*sizes)) or recorders[-1]
    )
    monkeypatch.setattr(
        backend, "linked_once", lambda _, key, make: made.get(key) or made.setdefault(key, make())
    )
    monkeypatch.setattr(running, "_traced", lambda _: None)
    loop = make_loop(case_of(short_limit), 2.0)
    controller = load_controller("fsh").with_values({"solver": "rti"}).build()
    controller.reset(loop.context)
    while not loop.done:
        loop.step(np.array(controller.step(loop.observe())))
    ours, iterations, theirs = map(np.array, zip(*recorders[0].pairs, strict=True))
    assert len(ours) > 50 and iterations.min() > 0 and np.abs(ours).max() > 0.5
    first_moves = np.s_[:, 10:13, 0]
    assert ours[first_moves] == pytest.approx(theirs[first_moves], abs=3e-3)
