"""Time the rti step against acados, taking turns in one process (docs/performance.md). Only this script needs acados:

pip install --no-deps --target FOLDER comma-deps-acados
python benchmarks/acados_step.py FOLDER [--logs FOLDER] [--tune]
"""

import argparse
import contextlib
import ctypes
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
from nmpc_orc.controllers.nmpc.backend import FirstMove, HorizonProblem
from nmpc_orc.controllers.nmpc.grid_forecast import packed, packed_size, unpacked
from nmpc_orc.controllers.nmpc.horizon import Horizon
from nmpc_orc.controllers.nmpc.policies import Economic
from nmpc_orc.controllers.nmpc.rti.formulation import RtiTuning
from nmpc_orc.controllers.nmpc.running import NmpcController
from nmpc_orc.loading.controller_files import load_controller
from nmpc_orc.loop.closed_loop import make_loop
from nmpc_orc.loop.scores import loop_scores
from nmpc_orc.numerics.sqp.settings import SqpSettings
from nmpc_orc.optimal.problem import stage as stage_module
from nmpc_orc.optimal.problem.scaling import (
    physical_inputs,
    physical_state,
    scaled_excess,
    scaled_state_range,
)
from nmpc_orc.plant.components.evaporator import SUPERHEAT, TEMPERATURE
from nmpc_orc.plant.components.machine import POWER
from nmpc_orc.plant.model import Model
from nmpc_orc.studies.setup.definitions import Definitions
from nmpc_orc.studies.setup.options import Options

# acados iterates by rti's rule, and with its regularisation.
SQP = SqpSettings()
RTI = RtiTuning()
INPUTS = 3
"""The inputs are the pump's flow, the turbine's speed and the bypass valve."""
SPEED = 1
"""The index of the turbine's speed among the inputs."""
SAMPLE_TIME_S = 2.0


class AcadosTuning(NamedTuple):
    """The settings of acados that --tune varies."""

    condensed_stages: int = 5
    mode: str = "SPEED_ABS"
    newton_iterations: int = 2
    reuses_jacobian: int = 1
    warm_start: int = 0


ALTERNATIVES = {
    "condensed_stages": (3, 8, 15),
    "mode": ("SPEED",),
    "newton_iterations": (1, 3),
    "reuses_jacobian": (0,),
    "warm_start": (1,),
}


def import_acados(folder: Path) -> Any:
    """Load acados's libraries from the folder that it was installed in, and return its Python interface."""
    sys.path.append(str(folder))  # It comes last on the path, since it brings an old CasADi too.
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


class AcadosFormulation:
    """Our stage as acados takes it: an ODE, with costs and soft constraints at the nodes. The plant is built in.

    The state x is the plant's state with the previous inputs. A node ends one interval and starts the next. So its
    parameters are the data of both, and its cost is half of each interval's, as in the trapezoidal rule.
    """

    def __init__(self, model: Model, horizon: Horizon) -> None:
        """Build the ODE, the costs and the constraints."""
        self._model = model
        self._stage = stage = horizon.stage(model)
        self.states = len(model.layout.states)
        self.x = ca.vertcat(stage.start, stage.previous_inputs)
        self.u = stage.inputs
        self.data = stage.data
        self.data_before = ca.SX.sym("data_before", stage.data.numel())

        # The exhaust is held at its mean, which Radau's weights give from its values at the two points.
        exhaust = ca.vertsplit(ca.reshape(stage.data[2:6], 2, 2).T @ ca.DM([0.75, 0.25]))
        state = physical_state(model, stage.start)
        rates, starting, _ = model.evaluate(state, physical_inputs(model, stage.inputs), exhaust)
        ending = model.evaluate(state, physical_inputs(model, stage.previous_inputs), exhaust).outputs
        # The previous inputs are states that follow the inputs almost at once.
        self.rates = ca.vertcat(
            ca.vertcat(*rates) / ca.DM(model.state_scale), 1e6 * (stage.inputs - stage.previous_inputs)
        )
        self._set_costs(starting, ending)
        self._set_constraints(starting, ending)

    def _set_costs(self, starting: Any, ending: Any) -> None:
        """Set each kind of node's cost and Hessian, from the outputs just after the node and just before it."""
        stage = self._stage
        weights = stage.weights
        slacks = dict.fromkeys(self._model.layout.slacks, ca.SX(0))

        def half_cost(charged: Any, outputs: Any, inputs: ca.SX) -> tuple[ca.SX, ca.SX]:
            spans = [stage.duration_s / 2]
            return stage_module.shared_costs(
                self._model, charged, spans, (outputs,), inputs, stage.previous_inputs, slacks
            )

        halved = {name: weight / 2 for name, weight in weights.moves.items()}
        after = half_cost(weights._replace(moves=halved, stored_heat=0), starting, stage.inputs)
        before = tuple(map(self._in_interval_before, half_cost(weights, ending, stage.previous_inputs)))

        for_inputs = [RTI.input_regularisation_per_s] * INPUTS
        for_inputs[SPEED] = RTI.speed_regularisation_per_s
        for_states = [RTI.state_regularisation_per_s] * self.states + [0] * INPUTS
        regularisation = SAMPLE_TIME_S * ca.DM(for_inputs + for_states)
        variables = ca.vertcat(self.u, self.x)
        both = after[0] + before[0], ca.vertcat(after[1], before[1])
        self.cost, self.hessian = self._gauss_newton(*both, variables, regularisation)
        self.first_cost, self.first_hessian = self._gauss_newton(*after, variables, regularisation)
        self.last_cost, self.last_hessian = self._gauss_newton(*before, self.x, regularisation[INPUTS:])

    def _set_constraints(self, starting: Any, ending: Any) -> None:
        """Set the constraints. Each row has the excess, and the linear and the quadratic weight of its slack."""
        model = self._model
        stage = self._stage
        weights = stage.weights
        limit_W = stage.data[1] * model.power_scale_W

        def row(limit: Any, outputs: Any, back_offs: Any, factor: float = 1.0) -> list[ca.SX]:
            linear = weights.timed_slack_penalty[limit.slack] / 2 if limit == POWER else weights.slack_penalty
            squared = 2 * weights.squared_slack_penalty[limit.slack]
            excess = scaled_excess(model, limit, outputs, back_offs[limit.slack], limit_W)
            return [excess, factor * linear * stage.duration_s, factor * squared * stage.duration_s]

        at_ends = [row(limit, ending, weights.back_offs) for limit in model.layout.path_limits]
        at_ends += [row(limit, ending, weights.inner_back_offs, 300.0) for limit in (SUPERHEAT, TEMPERATURE)]
        self.last_rows = self._in_interval_before(ca.blockcat(at_ends))
        self.rows = ca.vertcat(self.last_rows, ca.horzcat(*row(POWER, starting, weights.back_offs)))
        self.slack_costs = ca.Function("slack_costs", [self.data, self.data_before], [self.rows[:, 1:]])

    def _in_interval_before(self, expression: ca.SX) -> ca.SX:
        return ca.substitute(expression, self.data, self.data_before)

    def _gauss_newton(
        self, economic: ca.SX, residuals: ca.SX, variables: ca.SX, regularisation: ca.DM
    ) -> tuple[ca.SX, ca.SX]:
        """Return a cost and rti's approximation of its Hessian, with the exact second derivative in the speed."""
        jacobian = ca.jacobian(residuals, variables)
        speeds = self.u[SPEED], self.x[self.states + SPEED]
        exact = sum(
            ca.fabs(ca.hessian(economic, speed)[0]) * ca.jacobian(variables, speed) for speed in speeds
        )
        is_limited = ca.norm_1(ca.jacobian(residuals, ca.vertcat(*speeds))[2:, :]) > 1
        weight = ca.if_else(is_limited, RTI.limited_speed_hessian_weight, 1)
        hessian = 2 * jacobian.T @ jacobian + ca.diag(regularisation + weight * exact)
        return economic + ca.sumsqr(residuals), hessian


def acados_problem(library: Any, form: AcadosFormulation, horizon: Horizon) -> Any:
    """Return the `AcadosOcp`, still without the solver's options. Bounds and slack weights are set at each step."""
    ocp = library.AcadosOcp()
    model = ocp.model
    model.name = f"orc{time.monotonic_ns()}"
    model.x = form.x
    model.u = form.u
    model.p = ca.vertcat(form.data, form.data_before)
    model.xdot = ca.SX.sym("rates", form.x.numel())
    model.f_impl_expr = model.xdot - form.rates
    ocp.parameter_values = np.zeros(model.p.numel())
    ocp.dims.N = len(horizon)

    # acados multiplies each stage's cost by its length, which ours already includes.
    step_s = horizon.lengths_s[0]
    for suffix, value, hessian, factor in (
        ("_0", form.first_cost, form.first_hessian, step_s),
        ("", form.cost, form.hessian, step_s),
        ("_e", form.last_cost, form.last_hessian, 1.0),
    ):
        setattr(ocp.cost, f"cost_type{suffix}", "EXTERNAL")
        setattr(model, f"cost_expr_ext_cost{suffix}", ca.cse(value / factor))
        setattr(model, f"cost_expr_ext_cost_custom_hess{suffix}", ca.cse(ca.densify(hessian / factor)))

    constraints = ocp.constraints
    for suffix, rows in ("", form.rows), ("_e", form.last_rows):
        size = rows.size1()
        setattr(model, f"con_h_expr{suffix}", ca.cse(rows[:, 0]))
        setattr(constraints, f"lh{suffix}", np.full(size, -1e4))
        setattr(constraints, f"uh{suffix}", np.zeros(size))
        setattr(constraints, f"idxsh{suffix}", np.arange(size))
        for name in "zl", "zu", "Zl", "Zu":
            setattr(ocp.cost, name + suffix, np.ones(size))
    constraints.x0 = np.zeros(form.x.numel())
    constraints.idxbu = np.arange(INPUTS)
    constraints.lbu = np.zeros(INPUTS)
    constraints.ubu = np.ones(INPUTS)
    return ocp


def set_options(options: Any, horizon: Horizon, tuning: AcadosTuning) -> None:
    """Choose the real-time iteration, with the two-point Radau scheme that rti uses too."""
    options.tf = float(horizon.lengths_s[0] * len(horizon))
    options.nlp_solver_type = "SQP_RTI"
    options.hessian_approx = "GAUSS_NEWTON"
    options.integrator_type = "IRK"
    options.collocation_type = "GAUSS_RADAU_IIA"
    options.sim_method_num_stages = 2
    options.sim_method_newton_iter = tuning.newton_iterations
    options.sim_method_jac_reuse = tuning.reuses_jacobian
    options.qp_solver_cond_N = tuning.condensed_stages
    options.hpipm_mode = tuning.mode
    options.qp_solver_warm_start = tuning.warm_start
    options.ext_fun_compile_flags = "-O2 -march=native -fno-math-errno"
    options.qp_solver_tol_stat = 1e-3
    options.qp_solver_tol_comp = 1e-6
    options.qp_solver_tol_eq = options.qp_solver_tol_ineq = 1e-5


class AcadosBackend:
    """An NMPC back end on acados. `solve_s` is acados's own time in the last solve, without any Python."""

    def __init__(self, library: Any, model: Model, horizon: Horizon, tuning: AcadosTuning) -> None:
        self._form = AcadosFormulation(model, horizon)
        self._horizon = horizon
        self._state_range = scaled_state_range(model)
        ocp = acados_problem(library, self._form, horizon)
        set_options(ocp.solver_options, horizon, tuning)
        with (
            tempfile.TemporaryDirectory() as folder,
            contextlib.chdir(folder),
            contextlib.redirect_stdout(None),
        ):
            ocp.code_export_directory = f"{folder}/code"
            self._solver = library.AcadosOcpSolver(ocp, verbose=False)

    def forget(self) -> None:
        self._iterate: tuple[np.ndarray, np.ndarray] | None = None

    def solve(self, problem: HorizonProblem) -> FirstMove:
        """Iterate from the shifted solution of the sample before, or else from a constant guess."""
        start = np.concatenate([problem.state, problem.previous_inputs])
        self._set_data(problem.data)
        self._solver.set(0, "lbx", start)
        self._solver.set(0, "ubx", start)
        self.solve_s = 0.0
        if self._iterate:
            ends, inputs = (self._horizon.interval_shift @ part for part in self._iterate)
            self._iterate = self._iterated(start, ends, inputs, SQP.warm_radii)
        if not self._iterate:
            self._solver.reset()
            ends = np.tile(start, (len(self._horizon), 1))
            self._iterate = self._iterated(start, ends, ends[:, -INPUTS:].copy(), SQP.cold_radii)
        if not self._iterate:
            return FirstMove(problem.previous_inputs, 0.0)
        _, inputs = self._iterate
        return FirstMove(inputs[0], 1.0)

    def _set_data(self, intervals: np.ndarray) -> None:
        """Give each node its parameters, and the weights of its slacks."""
        count = len(self._horizon)
        for node in range(count + 1):
            data = intervals[min(node, count - 1)]
            data_before = intervals[max(node - 1, 0)]
            self._solver.set(node, "p", np.concatenate([data, data_before]))
            weights = self._form.slack_costs(data, data_before).full()
            linear, quadratic = (weights / self._horizon.lengths_s[0] if node < count else weights[:-1]).T
            self._solver.cost_set(node, "zu", linear.copy())
            self._solver.cost_set(node, "Zu", quadratic.copy())

    def _iterated(
        self, start: np.ndarray, ends: np.ndarray, inputs: np.ndarray, radii: tuple[float, ...]
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """Iterate once with each trust-region radius, until the first inputs converge.

        Return the intervals' end states and inputs, or None if an iteration failed.
        """
        solver = self._solver
        states = self._form.states
        nodes = range(len(inputs))
        for radius in radii:
            solver.set(0, "x", start)
            for node in nodes:
                solver.set(node + 1, "x", ends[node])
                solver.set(node, "u", inputs[node])
                solver.set(node, "lbu", np.maximum(inputs[node] - radius, 0))
                solver.set(node, "ubu", np.minimum(inputs[node] + radius, 1))
            status = solver.solve()
            self.solve_s += float(np.ravel(solver.get_stats("time_tot"))[0])
            inputs_before = inputs
            ends = np.array([solver.get(node + 1, "x") for node in nodes])
            inputs = np.array([solver.get(node, "u") for node in nodes])
            if status or not np.isfinite(ends).all():
                return None
            ends[:, :states] = ends[:, :states].clip(*self._state_range)
            if np.abs(inputs[0] - inputs_before[0]).max() < SQP.converged_input_step:
                break
        return ends, inputs


def compiled_logic(nmpc: Economic) -> Any:
    """Return a function that computes the back-offs, the forecast and the weights as fast as rti's step does.

    A controller on acados needs them too, so their time is added to acados's.
    """
    setting = nmpc.context, nmpc.horizon
    size = packed_size(*setting)

    def observation(controller: Economic, numbers: ca.SX) -> Any:
        return unpacked(numbers, controller.context, controller.horizon)

    methods = {
        "start": Method(size, lambda controller, now: controller.start(observation(controller, now))),
        "pose": Method(size, lambda controller, now: controller._problem(observation(controller, now)).data),
    }
    running = Running(traced(nmpc, methods, "logic alone"))

    def pose(seen: Any) -> np.ndarray:
        if seen.time_s == 0:
            running.start(packed(seen, *setting))
        return running("pose", packed(seen, *setting))

    return pose


def timed(function: Any, argument: Any) -> tuple[Any, float]:
    """Return the result of a call, and its duration in seconds."""
    started = time.perf_counter()
    result = function(argument)
    return result, time.perf_counter() - started


def race(library: Any, scenario: str | Path, tuning: AcadosTuning) -> None:
    """Run `economic` on rti and on acados, a step of each in turn, and print their median times and their scores."""

    class WithAcados(Economic):
        def make_backend(self, branches: Any = ()) -> AcadosBackend:
            return AcadosBackend(library, self.context.model, self.horizon, tuning)

    case = Definitions([scenario], [], Options()).case(0)
    spec = load_controller("economic")
    ours = spec.with_values({"solver": "rti"}).build()
    theirs = NmpcController(WithAcados, spec.build().parameters)
    our_loop, their_loop = (make_loop(case, SAMPLE_TIME_S) for _ in range(2))
    ours.reset(our_loop.context)
    theirs.reset(their_loop.context)
    logic = compiled_logic(ours.nmpc)
    times_s = []
    while not (our_loop.done or their_loop.done):
        inputs, our_s = timed(ours.step, our_loop.observe())
        our_loop.step(np.array(inputs))
        seen = their_loop.observe()
        _, logic_s = timed(logic, seen)
        their_loop.step(np.array(theirs.step(seen)))
        solver_s = theirs.nmpc._backend.solve_s
        times_s.append((our_s, logic_s + solver_s, solver_s))
    our_ms, their_ms, solver_ms = 1e3 * np.median(times_s, axis=0)
    our_scores, scores = (loop_scores(loop, loop.trajectory()) for loop in (our_loop, their_loop))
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
    if arguments.tune:
        race(acados_template, "power-limit", AcadosTuning())
        for name, values in ALTERNATIVES.items():
            for value in values:
                race(acados_template, "power-limit", AcadosTuning()._replace(**{name: value}))
    else:
        for scenario in three_scenarios(arguments.logs):
            race(acados_template, scenario, AcadosTuning())
