"""The commands that the search for a plan starts from: a closed-loop run's, with bursts in its long stand-bys."""

import numpy as np

from nmpc_orc.optimal.bound.problem import Problem
from nmpc_orc.optimal.plan.tuning import TUNING
from nmpc_orc.scenarios.trajectory import Trajectory

_DRY_SUPERHEAT_K = 1.0
"""Above this superheat the outlet is vapour, so the run's pump flow shows how much the exhaust can evaporate."""


def commands_of(problem: Problem, run: Trajectory) -> np.ndarray:
    """Recover a run's command in each sample, from how its actuators moved over that sample's first step."""
    time_s = run["time_s"]
    positions = run.table(problem.case.model.layout.Inputs._fields)
    rows = _first_rows(problem, run)
    remaining = problem.case.actuators.remaining(time_s[rows + 1] - time_s[rows])
    behind_lag = (positions[rows + 1] - remaining * positions[rows]) / (1 - remaining)
    return np.where(remaining > 0, behind_lag, positions[rows])


def with_bursts(problem: Problem, run: Trajectory, commands: np.ndarray) -> np.ndarray:
    """Return the commands with the pump pausing and bursting wherever the heat cannot hold the minimum pressure.

    A pause stores that heat in the wall, and a burst spends it at a pressure at which the turbine can run. iLQR would
    not find this pattern by itself, since no small change of a steady flow leads towards it.
    """
    model = problem.case.model
    rows = _first_rows(problem, run)
    commands = commands.copy()
    flow = model.layout.Inputs(
        *commands.T
    ).pump_flow_kg_s  # This is a view, so writing it changes `commands`.
    # The nozzle's flow is about proportional to the pressure.
    needed_flow = (
        run["outlet_flow_kg_s"][rows] * model.plant.limits.min_pressure_Pa / run["pressure_Pa"][rows]
    )
    is_weak = (run["turbine_engaged"][rows + 1] == 0) & (run["superheat_K"][rows] > _DRY_SUPERHEAT_K)
    is_weak &= (flow > TUNING.min_burst_supply * needed_flow) & (flow < needed_flow)
    full_J = TUNING.burst_warming_K * model.plant.evaporator.wall_capacity_J_K
    stored_J = 0.0
    is_bursting = False
    for sample, (row, length_s) in enumerate(zip(rows, np.diff(problem.samples_s), strict=True)):
        if not is_weak[sample]:
            stored_J = 0.0
            is_bursting = False
            continue
        is_bursting = stored_J > (0 if is_bursting else full_J)
        run_flow = flow[sample]
        flow[sample] = is_bursting * TUNING.burst_flow * needed_flow[sample]
        stored_J += run["fluid_heat_W"][row] * length_s * (1 - flow[sample] / run_flow)
    return commands


def _first_rows(problem: Problem, run: Trajectory) -> np.ndarray:
    """Return the run's row at the start of each sample. If the run ended early, its last step stands for the rest."""
    return np.searchsorted(run["time_s"], problem.samples_s[:-1] - 1e-6).clip(max=len(run["time_s"]) - 2)
