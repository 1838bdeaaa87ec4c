"""The rti step against acados, taking turns in one process (docs/performance.md). acados is needed here alone:

pip install --no-deps --target FOLDER comma-deps-acados
python benchmarks/acados_step.py FOLDER [--logs FOLDER] [--tune]
"""

import argparse
import contextlib
import ctypes
import itertools
import os
import sys
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import casadi as ca
import numpy as np
from real_logs import add_logs_option, three_scenarios

from nmpc_orc.codegen.tracing import Method, Running, traced
from nmpc_orc.controllers.nmpc.backend import Problem, Solution
from nmpc_orc.controllers.nmpc.horizon import Horizon
from nmpc_orc.controllers.nmpc.outlook import packed, packed_sizes, unpacked
from nmpc_orc.controllers.nmpc.policies import Economic
from nmpc_orc.controllers.nmpc.running import NmpcController
from nmpc_orc.loading.controller_files import load_controller
from nmpc_orc.loop.closed_loop import make_loop
from nmpc_orc.loop.scores import loop_scores
from nmpc_orc.optimal.problem import stage
from nmpc_orc.optimal.problem.scaling import (
    physical_inputs,
    physical_state,
    scaled_excess,
    scaled_state_range,
)
from nmpc_orc.plant.components.evaporator import SUPERHEAT, TEMPERATURE
from nmpc_orc.plant.components.turbine import POWER
from nmpc_orc.plant.model import Model
from nmpc_orc.studies.setup.definitions import Definitions
from nmpc_orc.studies.setup.options import Options

RADII, SETTLED_MOVE = (1.0, 0.5, 0.25, 0.12, 0.12, 0.06), 0.01  # rti's


class Tuning(NamedTuple):
    condensed_stages: int = 5
    mode: str = "SPEED_ABS"
    newton_iterations: int = 2
    reuses_jacobian: int = 1
    warm_start: int = 0


def import_acados(folder: Path) -> Any:
    sys.path.append(str(folder))  # last, since it brings an old CasADi too
    import acados

    os.environ.update(
        ACADOS_SOURCE_DIR=acados.DIR,
        TERA_PATH=acados.TERA_PATH,
        ACADOS_PYTHON_INTERFACE_PATH=acados.TEMPLATE_DIR,
    )
    for name in "blasfeo", "hpipm", "qpOASES_e", "acados":
        ctypes.CDLL(f"{acados.LIB_DIR}/lib{name}.so", ctypes.RTLD_GLOBAL)
    from acados import acados_template

    return acados_template


class Formulation:
    """Our stage as acados takes it: an integrator, and costs and limits at the nodes. The plant is built in."""

    def __init__(self, model: Model, horizon: Horizon) -> None:
        one, self.states = horizon.stage(model), len(model.layout.states)
        self.x, self.u, self.data, self.before = (
            ca.vertcat(one.start, one.previous),
            one.inputs,
            one.data,
            ca.SX.sym("before", one.data.numel()),
        )
        weights, half_s, limit_W = one.weights, one.duration_s / 2, one.data[1] * model.power_scale_W
        exhaust = ca.vertsplit(ca.reshape(one.data[2:6], 2, 2).T @ ca.DM([0.75, 0.25]))
        rates, starting, _ = model.evaluate(
            physical_state(model, one.start), physical_inputs(model, one.inputs), exhaust
        )
        ending = model.evaluate(
            physical_state(model, one.start), physical_inputs(model, one.previous), exhaust
        ).outputs
        # The last inputs are states that follow at once.
        self.rates = ca.vertcat(
            ca.vertcat(*rates) / ca.DM(model.state_scale), 1e6 * (one.inputs - one.previous)
        )

        def earlier(expression: ca.SX) -> ca.SX:
            return ca.substitute(expression, one.data, self.before)

        def costs(own: stage.Weights, outputs: Any, inputs: ca.SX) -> tuple[ca.SX, ca.SX]:
            slacks = dict.fromkeys(model.layout.slacks, ca.SX(0))
            return stage._costs(model, own, [half_s], (outputs,), inputs, one.previous, slacks)

        halved = {name: weight / 2 for name, weight in weights.moves.items()}
        first = costs(weights._replace(moves=halved, stored_heat=0), starting, one.inputs)
        last = tuple(map(earlier, costs(weights, ending, one.previous)))
        damping = 2 * ca.DM([0.03, 0.01, 0.03, *[1e-3] * self.states, 0, 0, 0])
        self.cost, self.hessian = self._gauss_newton(
            first[0] + last[0], ca.vertcat(first[1], last[1]), ca.vertcat(self.u, self.x), damping
        )
        self.first_cost, self.first_hessian = self._gauss_newton(*first, ca.vertcat(self.u, self.x), damping)
        self.last_cost, self.last_hessian = self._gauss_newton(*last, self.x, damping[3:])

        def row(limit: Any, outputs: Any, back_offs: Any, factor: float = 1.0) -> list[ca.SX]:
            """The excess, and the linear and the squared cost of its slack."""
            linear = weights.timed_violation[limit.slack] / 2 if limit is POWER else weights.violation
            squared = 2 * weights.squared_violation[limit.slack]
            excess = scaled_excess(model, limit, outputs, back_offs[limit.slack], limit_W)
            return [excess, factor * linear * one.duration_s, factor * squared * one.duration_s]

        at_ends = [row(limit, ending, weights.back_offs) for limit in model.layout.path_limits]
        at_ends += [row(limit, ending, weights.firm_back_offs, 300.0) for limit in (SUPERHEAT, TEMPERATURE)]
        self.last_rows = earlier(ca.blockcat(at_ends))
        self.rows = ca.vertcat(self.last_rows, ca.horzcat(*row(POWER, starting, weights.back_offs)))
        self.slack_costs = ca.Function("slack_costs", [self.data, self.before], [self.rows[:, 1:]])

    def _gauss_newton(
        self, linear: ca.SX, residuals: ca.SX, variables: ca.SX, damping: ca.DM
    ) -> tuple[ca.SX, ca.SX]:
        slopes, speeds = ca.jacobian(residuals, variables), (self.u[1], self.x[self.states + 1])
        bends = sum(ca.fabs(ca.hessian(linear, one)[0]) * ca.jacobian(variables, one) for one in speeds)
        share = ca.if_else(ca.norm_1(ca.jacobian(residuals, ca.vertcat(*speeds))[2:, :]) > 1, 0.2, 1)
        return linear + ca.sumsqr(residuals), 2 * slopes.T @ slopes + ca.diag(damping + share * bends)


class AcadosBackend:
    """It iterates by rti's rule. `solve_s` is acados's own time alone, without any Python."""

    def __init__(self, library: Any, model: Model, horizon: Horizon, tuning: Tuning) -> None:
        self._form = form = Formulation(model, horizon)
        self._horizon, self._range, count, step_s = (
            horizon,
            scaled_state_range(model),
            len(horizon),
            horizon.lengths_s[0],
        )
        ocp = library.AcadosOcp()
        own, cost, limits, options = ocp.model, ocp.cost, ocp.constraints, ocp.solver_options
        own.name, own.x, own.u, own.p = (
            f"orc{time.monotonic_ns()}",
            form.x,
            form.u,
            ca.vertcat(form.data, form.before),
        )
        own.xdot = ca.SX.sym("rates", form.x.numel())
        own.f_impl_expr, ocp.parameter_values, ocp.dims.N = (
            own.xdot - form.rates,
            np.zeros(own.p.numel()),
            count,
        )
        # acados multiplies each stage's cost by its length.
        for suffix, value, hessian, factor in (
            ("_0", form.first_cost, form.first_hessian, step_s),
            ("", form.cost, form.hessian, step_s),
            ("_e", form.last_cost, form.last_hessian, 1.0),
        ):
            setattr(cost, f"cost_type{suffix}", "EXTERNAL")
            setattr(own, f"cost_expr_ext_cost{suffix}", ca.cse(value / factor))
            setattr(own, f"cost_expr_ext_cost_custom_hess{suffix}", ca.cse(ca.densify(hessian / factor)))
        for suffix, rows in ("", form.rows), ("_e", form.last_rows):
            size = rows.size1()
            setattr(own, f"con_h_expr{suffix}", ca.cse(rows[:, 0]))
            for name, values in {
                "lh": np.full(size, -1e4),
                "uh": np.zeros(size),
                "idxsh": np.arange(size),
            }.items():
                setattr(limits, name + suffix, values)
            for name in "zl", "zu", "Zl", "Zu":
                setattr(cost, name + suffix, np.ones(size))
        limits.x0, limits.idxbu, limits.lbu, limits.ubu = (
            np.zeros(form.x.numel()),
            np.arange(3),
            np.zeros(3),
            np.ones(3),
        )
        options.tf, options.nlp_solver_type, options.hessian_approx = (
            float(step_s * count),
            "SQP_RTI",
            "GAUSS_NEWTON",
        )
        options.integrator_type, options.collocation_type, options.sim_method_num_stages = (
            "IRK",
            "GAUSS_RADAU_IIA",
            2,
        )
        options.sim_method_newton_iter, options.sim_method_jac_reuse = (
            tuning.newton_iterations,
            tuning.reuses_jacobian,
        )
        options.qp_solver_cond_N, options.hpipm_mode = tuning.condensed_stages, tuning.mode
        options.qp_solver_warm_start, options.ext_fun_compile_flags = (
            tuning.warm_start,
            "-O2 -march=native -fno-math-errno",
        )
        options.qp_solver_tol_stat, options.qp_solver_tol_comp = 1e-3, 1e-6
        options.qp_solver_tol_eq = options.qp_solver_tol_ineq = 1e-5
        with (
            tempfile.TemporaryDirectory() as folder,
            contextlib.chdir(folder),
            contextlib.redirect_stdout(None),
        ):
            ocp.code_export_directory = f"{folder}/code"
            self._solver = library.AcadosOcpSolver(ocp, verbose=False)

    def forget(self) -> None:
        self._plan: tuple[np.ndarray, np.ndarray] | None = None

    def solve(self, problem: Problem) -> Solution:
        solver, count, step_s = self._solver, len(self._horizon), self._horizon.lengths_s[0]
        start = np.concatenate([problem.state, problem.previous_inputs])
        for node in range(count + 1):
            data, before = problem.data[min(node, count - 1)], problem.data[max(node - 1, 0)]
            solver.set(node, "p", np.concatenate([data, before]))
            slack_costs = self._form.slack_costs(data, before).full()
            for name, values in zip(
                ("zu", "Zu"), (slack_costs / step_s if node < count else slack_costs[:-1]).T, strict=True
            ):
                solver.cost_set(node, name, values.copy())
        solver.set(0, "lbx", start), solver.set(0, "ubx", start)
        self.solve_s, shift = 0.0, self._horizon.interval_shift
        plan = self._plan and self._improved(start, shift @ self._plan[0], shift @ self._plan[1], RADII)
        if not plan:
            solver.reset()
            plan = self._improved(
                start, np.tile(start, (count, 1)), np.tile(start[-3:], (count, 1)), (0.16,) * 12
            )
        self._plan = plan
        return Solution(plan[1][0], 1.0) if plan else Solution(problem.previous_inputs, 0.0)

    def _improved(self, start: np.ndarray, ends: np.ndarray, inputs: np.ndarray, radii: tuple) -> Any:
        solver, states = self._solver, self._form.states
        for radius in radii:
            solver.set(0, "x", start)
            for node, (end, own) in enumerate(zip(ends, inputs, strict=True)):
                solver.set(node + 1, "x", end), solver.set(node, "u", own)
                (
                    solver.set(node, "lbu", np.maximum(own - radius, 0)),
                    solver.set(node, "ubu", np.minimum(own + radius, 1)),
                )
            status = solver.solve()
            self.solve_s += float(np.ravel(solver.get_stats("time_tot"))[0])
            before, nodes = inputs, range(len(inputs))
            ends, inputs = (
                np.array([solver.get(node + 1, "x") for node in nodes]),
                np.array([solver.get(node, "u") for node in nodes]),
            )
            if status or not np.isfinite(ends).all():
                return None
            ends[:, :states] = ends[:, :states].clip(*self._range)
            if np.abs(inputs[0] - before[0]).max() < SETTLED_MOVE:
                break
        return ends, inputs


def compiled_logic(nmpc: Economic) -> Any:
    """Margins, forecast and weights at rti's speed. A controller on acados needs them too."""
    given = nmpc.context, nmpc.horizon
    size = sum(packed_sizes(*given))
    methods = {
        "start": Method(size, lambda one, now: one.start(unpacked(now, one.context, one.horizon))),
        "pose": Method(size, lambda one, now: one._problem(unpacked(now, one.context, one.horizon)).data),
    }
    running = Running(traced(nmpc, methods, "logic alone"))

    def pose(seen: Any) -> np.ndarray:
        if seen.time_s == 0:
            running.start(packed(seen, *given))
        return running("pose", packed(seen, *given))

    return pose


def race(library: Any, scenario: str | Path, tuning: Tuning) -> None:
    class WithAcados(Economic):
        def make_backend(self, branches: Any = ()) -> AcadosBackend:
            return AcadosBackend(library, self.context.model, self.horizon, tuning)

    case, spec = Definitions([scenario], [], Options()).case(0), load_controller("economic")
    ours, theirs = (
        spec.with_values({"solver": "rti"}).build(),
        NmpcController(WithAcados, spec.build().parameters),
    )
    loops, times = (make_loop(case, 2.0), make_loop(case, 2.0)), []
    ours.reset(loops[0].context), theirs.reset(loops[1].context)
    logic = compiled_logic(ours.nmpc)
    while not any(loop.done for loop in loops):
        seen, started = loops[0].observe(), time.perf_counter()
        inputs, our_s = ours.step(seen), time.perf_counter() - started
        loops[0].step(np.array(inputs))
        seen, started = loops[1].observe(), time.perf_counter()
        _, logic_s = logic(seen), time.perf_counter() - started
        loops[1].step(np.array(theirs.step(seen)))
        times.append((our_s, logic_s + theirs.nmpc._backend.solve_s, theirs.nmpc._backend.solve_s))
    our_ms, their_ms, solver_ms = 1e3 * np.median(times, axis=0)
    our_scores, scores = (loop_scores(one, one.trajectory()) for one in loops)
    print(
        f"{Path(scenario).name:18} {tuple(tuning)}: rti {our_ms:.2f} ms,",
        f"acados {their_ms:.2f} ms = {their_ms / our_ms:.2f}x, its solver alone {solver_ms / our_ms:.2f}x;",
        f"its power {100 * (scores['net_power_W'] / our_scores['net_power_W'] - 1):+.3f} %,",
        f"feasible {scores['feasible']}, {theirs.solver_failures} failed",
        flush=True,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("acados", type=Path)
    add_logs_option(parser)
    parser.add_argument("--tune", action="store_true", help="vary each of acados's settings on power-limit")
    arguments = parser.parse_args()
    acados_template = import_acados(arguments.acados)
    choices = {
        "condensed_stages": (3, 8, 15),
        "mode": ("SPEED",),
        "newton_iterations": (1, 3),
        "reuses_jacobian": (0,),
        "warm_start": (1,),
    }
    others = [Tuning()._replace(**{name: value}) for name, values in choices.items() for value in values]
    for one in itertools.product(
        *(["power-limit"], [Tuning(), *others])
        if arguments.tune
        else (three_scenarios(arguments.logs), [Tuning()])
    ):
        race(acados_template, *one)
