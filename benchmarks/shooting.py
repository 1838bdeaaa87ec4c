"""Solve the bound's problem a second way, as the paper does: single shooting with piecewise-linear inputs.

Only the plant's equations are shared with the bound. The states come from CVODES and not from collocation, the
optimiser is a sequence of linear programs and not IPOPT, and it starts from constant inputs.

The method is sequential linear programming with a trust region for each input. It maximises an L1 merit function: the
net energy, minus a penalty on the integral of each constraint's violation.
"""

from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.linalg import expm
from scipy.optimize import linprog

from nmpc_orc.optimal.bound.optimum import Policy
from nmpc_orc.optimal.bound.problem import Problem
from nmpc_orc.optimal.bound.search import solve_optimum
from nmpc_orc.optimal.case import Case
from nmpc_orc.plant.layout import STANDARD
from nmpc_orc.plant.path_limits import GRACE_S
from nmpc_orc.plant.signals import Exhaust, Inputs
from nmpc_orc.studies.setup.definitions import Definitions
from nmpc_orc.studies.setup.options import Options

SWITCH_S = 0.05
"""Continuous inputs cannot jump where a limit starts or ends, so they get knots this close to it."""
PENALTY = 5.0
"""The cost per second of a unit of violation: 10 K, the minimum pressure or the steady power. That power is worth 1."""
NEAR = 0.3
"""A constraint enters the linear program where it is less than this many units from its level."""


class Shot(NamedTuple):
    """One simulation of the scenario."""

    inputs: np.ndarray
    """The inputs at the knots, from 0 to 1 over each actuator's range."""
    states: np.ndarray
    net_power_W: float
    excess: np.ndarray
    """The excess over each constraint, with a row for each time."""
    merit: float


class Shooting:
    """The shooting problem of one case. The inputs are linear between knots, and constraints hold after each step."""

    def __init__(self, case: Case, knot_spacing_s: float, step_s: float) -> None:
        scenario, edges_s = case.scenario, case.scenario.limit_edges_s
        knots = np.concatenate(
            [scenario.sample_times(knot_spacing_s), edges_s - SWITCH_S, edges_s, edges_s + SWITCH_S]
        )
        self.case = case
        self.knots_s = np.unique(knots)
        self.times_s = times_s = np.union1d(self.knots_s, scenario.sample_times(step_s))
        self.interpolation = np.column_stack(
            [np.interp(times_s, self.knots_s, unit) for unit in np.eye(len(self.knots_s))]
        )
        self.steps_s = np.diff(times_s)
        self.quadrature_s = np.convolve(self.steps_s, [0.5, 0.5])
        self.exhaust = np.array(scenario.exhaust_at(times_s))
        limits_W = np.minimum(scenario.limit_at(times_s), scenario.limit_at(times_s - 1e-5))
        self.limits_W = np.minimum(limits_W, 10 * case.start.outputs.net_power_W)
        self._build()

    def _build(self) -> None:
        """Build the integrator, and the functions of the plant's rates, power and constraints and their Jacobian."""
        model = self.case.model
        power_W = self.case.start.outputs.net_power_W
        limits = model.plant.limits
        low, high = model.input_bounds
        x, u, d, limit_W = ca.SX.sym("x", 7), ca.SX.sym("u", 3), ca.SX.sym("d", 2), ca.SX.sym("limit")
        scale = np.array(model.state_scale)
        rates, out, _ = model.evaluate(
            STANDARD.State(*ca.vertsplit(x * scale)),
            Inputs(*ca.vertsplit(low + u * (high - low))),
            Exhaust(*ca.vertsplit(d)),
        )
        # Rows 0 to 6 are the states' rates, 7 is the net power, and the rest are the constraints.
        rows = ca.vertcat(
            ca.vertcat(*rates) / scale,
            (out.turbine_power_W - out.pump_power_W) / power_W,
            (limits.min_superheat_K - out.superheat_K) / 10,
            (out.outlet_temperature_K - limits.max_outlet_temperature_K) / 10,
            1 - out.pressure_Pa / limits.min_pressure_Pa,
            (out.pressure_Pa - limits.max_pressure_Pa) / limits.min_pressure_Pa,
            (out.turbine_power_W - limit_W) / power_W,
        )
        plant = ca.Function("plant", [x, u, d, limit_W], [rows])
        jacobian = ca.Function(
            "jacobian", [x, u, d, limit_W], [ca.densify(ca.jacobian(rows, ca.vertcat(x, u)))]
        )
        # Over a step, the inputs and the exhaust go linearly from `first` to `last` while t goes from 0 to 1.
        t, first, last, step = ca.SX.sym("t"), ca.SX.sym("first", 5), ca.SX.sym("last", 5), ca.SX.sym("step")
        now = first + t * (last - first)
        change = step * plant(x, now[:3], now[3:], 0)
        dae = {"t": t, "x": x, "p": ca.vertcat(first, last, step), "ode": change[:7], "quad": change[7]}
        options = {
            "abstol": 1e-7,
            "reltol": 1e-7,
            "disable_internal_warnings": True,
            "show_eval_warnings": False,
        }
        integrator = ca.integrator("step", "cvodes", dae, 0, 1, options)
        start, p = ca.MX.sym("start", 7), ca.MX.sym("p", 11)
        end = integrator(x0=start, p=p)
        self._integrate = ca.Function("step", [start, p], [end["xf"], end["qf"]]).mapaccum(len(self.steps_s))
        self._rows = plant.map(len(self.times_s))
        self._jacobian = jacobian.map(len(self.times_s))
        self._start = np.array(self.case.start.state) / scale

    def shoot(self, inputs: np.ndarray) -> Shot | None:
        """Simulate these inputs, or return None if they drive the plant out of its equations' range."""
        signals = np.vstack([(self.interpolation @ inputs).T, self.exhaust])
        try:
            ends, energies = self._integrate(
                self._start, np.vstack([signals[:, :-1], signals[:, 1:], self.steps_s])
            )
        except RuntimeError:
            return None
        states = np.column_stack([self._start, ends.full()])
        energy = float(ca.sum2(energies))
        excess = self._rows(states, signals[:3], self.exhaust, self.limits_W).full()[8:].T
        power_W = energy / self.times_s[-1] * self.case.start.outputs.net_power_W
        return Shot(
            inputs, states, power_W, excess, energy - PENALTY * self.quadrature_s @ excess.clip(0).sum(axis=1)
        )

    def sensitivities(self, shot: Shot) -> np.ndarray:
        """Return the derivatives of net power and of the constraints, indexed by [time, row, knot's input].

        They come from the matrix exponential of the dynamics, linearised over each step.
        """
        jacobian = self._jacobian(
            shot.states, (self.interpolation @ shot.inputs).T, self.exhaust, self.limits_W
        ).full()
        jacobian = jacobian.reshape(len(jacobian), -1, 10).transpose(1, 0, 2)
        system = np.zeros((len(self.steps_s), 13, 13))  # states, inputs, and the inputs' change over the step
        system[:, :7, :10] = (jacobian[:-1, :7] + jacobian[1:, :7]) / 2 * self.steps_s[:, None, None]
        system[:, 7:10, 10:] = np.eye(3)
        of_inputs = np.kron(self.interpolation, np.eye(3)).reshape(len(self.times_s), 3, -1)
        of_states = [np.zeros((7, shot.inputs.size))]
        for k, step in enumerate(expm(system)):
            of_states.append(
                step[:7] @ np.vstack([of_states[-1], of_inputs[k], of_inputs[k + 1] - of_inputs[k]])
            )
        return jacobian[:, 7:] @ np.concatenate([of_states, of_inputs], axis=1)

    def best_step(self, shot: Shot, radius: np.ndarray) -> np.ndarray:
        """Solve the linear program for the inputs' step. It has a slack for each constraint that is near."""
        jacobian = self.sensitivities(shot)
        times, limits = np.nonzero(shot.excess > -NEAR)
        inputs = shot.inputs.ravel()
        rows = jacobian[times, 1 + limits]
        rows = sparse.csr_array(np.where(np.abs(rows) > 1e-5, rows, 0))
        box = np.column_stack([np.maximum(-radius, -inputs), np.minimum(radius, 1 - inputs)])
        found = linprog(
            np.concatenate([-self.quadrature_s @ jacobian[:, 0], PENALTY * self.quadrature_s[times]]),
            sparse.hstack([rows, -sparse.eye_array(len(times))]),
            -shot.excess[times, limits],
            bounds=np.vstack([box, np.tile([0, np.inf], (len(times), 1))]),
        )
        return found.x[: inputs.size]

    def worst_excess(self, shot: Shot) -> np.ndarray:
        """Return each constraint's largest excess after the initial grace period, in which superheat may dip."""
        return shot.excess[self.times_s >= GRACE_S].max(axis=0).clip(0)

    def solve(self, iterations: int) -> Shot:
        """Return the shot of the highest merit.

        An input's trust-region radius grows while its steps keep their direction, and shrinks when they turn. Over the
        last two thirds of the iterations, a ceiling brings all radii down. The factors are empirical.
        """
        low, high = self.case.model.input_bounds
        steady = (np.array(self.case.start.inputs) - low) / (high - low)
        # A pump a little below steady is the simplest guess that does not flood the evaporator.
        best = shot = self.shoot(np.tile(steady * [0.85, 1, 1], (len(self.knots_s), 1)))
        radius = np.full(shot.inputs.size, 0.03)
        last = np.zeros(shot.inputs.size)
        for iteration in range(iterations):
            move = self.best_step(shot, radius)
            if (tried := self.shoot(shot.inputs + move.reshape(-1, 3))) is None:
                radius /= 2
                continue
            ceiling = 0.06 * min(1, 3 * (1 - iteration / iterations)) ** 3
            radius = (radius * np.where(move * last < 0, 0.5, 1.2)).clip(1e-4, max(ceiling, 1e-4))
            shot, last = tried, move
            best = max(best, shot, key=lambda candidate: candidate.merit)
        return best


def case_of(scenario: str, overrides: dict | None = None) -> Case:
    return Definitions([scenario], [], Options(overrides=overrides)).case(0)


if __name__ == "__main__":
    for name, overrides, spacing_s, step_s in (
        ("motorway", {"duration_s": 60}, 2.0, 0.5),
        ("power-limit", None, 4.0, 2.0),
    ):
        case = case_of(name, overrides)
        bound_W = solve_optimum(Problem(case, Policy.FSH, 2.0)).optimum.net_power_W
        shooting = Shooting(case, spacing_s, step_s)
        optimum = shooting.solve(iterations=90)
        superheat_K, outlet_K, *_, power = shooting.worst_excess(optimum) * [10, 10, 1, 1, 1]
        print(
            f"{name}, {case.scenario.duration_s:g} s: bound {bound_W:.2f} W, shooting {optimum.net_power_W:.2f} W "
            f"({optimum.net_power_W / bound_W - 1:+.3%}); it breaks the superheat limit by {superheat_K:.3f} K, "
            f"the temperature limit by {outlet_K:.3f} K and the power limit by {power:.3%}",
            flush=True,
        )
