"""The commands that the search for a plan starts from: a closed-loop run's, with bursts in its long stand-bys."""

import numpy as np

from nmpc_orc.optimal.bound.problem import Problem
from nmpc_orc.scenarios.trajectory import Trajectory

_WEAKEST_SUPPLY = 0.25  # of the flow at the minimum pressure; less never fills the wall
_BURST_FLOW = 1.4  # likewise
_STORED_K = 40.0  # by which the wall warms before a burst


def commands_of(problem: Problem, run: Trajectory) -> np.ndarray:
    """From how the actuators moved over the first step of each sample."""
    time_s, positions = run["time_s"], run.table(problem.case.model.layout.Inputs._fields)
    rows = _first_rows(problem, run)
    left = problem.case.actuators.remaining(time_s[rows + 1] - time_s[rows])
    return np.where(left > 0, (positions[rows + 1] - left * positions[rows]) / (1 - left), positions[rows])


def with_bursts(problem: Problem, run: Trajectory, commands: np.ndarray) -> np.ndarray:
    """Heat too weak for the minimum pressure is stored, and then spent at once. No small change leads there."""
    model, rows, commands = problem.case.model, _first_rows(problem, run), commands.copy()
    flow = model.layout.Inputs(*commands.T).pump_flow_kg_s
    needed = run["outlet_flow_kg_s"][rows] * model.plant.limits.min_pressure_Pa / run["pressure_Pa"][rows]
    is_weak = (run["turbine_engaged"][rows + 1] == 0) & (run["superheat_K"][rows] > 1)
    is_weak &= (flow > _WEAKEST_SUPPLY * needed) & (flow < needed)
    stored_J, is_bursting = 0.0, False
    for sample, (row, length_s) in enumerate(zip(rows, np.diff(problem.samples_s), strict=True)):
        if not is_weak[sample]:
            stored_J, is_bursting = 0.0, False
            continue
        is_bursting = stored_J > (0 if is_bursting else _STORED_K * model.plant.evaporator.wall_capacity_J_K)
        supply, flow[sample] = flow[sample], is_bursting * _BURST_FLOW * needed[sample]
        stored_J += run["fluid_heat_W"][row] * length_s * (1 - flow[sample] / supply)
    return commands


def _first_rows(problem: Problem, run: Trajectory) -> np.ndarray:
    """A run that tripped has its last row stand for the rest."""
    return np.searchsorted(run["time_s"], problem.samples_s[:-1] - 1e-6).clip(max=len(run["time_s"]) - 2)
