"""The power of the best known plan, and its repeatability (docs/whole-drives.md). `drive_speed.py` times the command.

python benchmarks/plans.py [DRIVE...] [--plant NAME] [--coupling crankshaft] [--spread] [--logs FOLDER]

The drives are by default whtc.csv, rural.csv and whole-drive. With --spread, each plan is made again after each of five
changes of the plant by a millionth.
"""

import argparse
import time

import numpy as np
from real_logs import add_logs_option

from nmpc_orc.optimal.bound.budget import Budget
from nmpc_orc.optimal.bound.problem import Problem
from nmpc_orc.optimal.plan.search import best_plan
from nmpc_orc.studies.setup.definitions import Definitions
from nmpc_orc.studies.setup.options import Options

CHANGED_KEYS = (
    "evaporator.wall_capacity_J_K",
    "evaporator.exhaust_conductance_W_K",
    "evaporator.two_phase_conductance_W_K",
    "evaporator.fluid_volume_m3",
    "turbine.nozzle_area_m2",
)


def problem_of(drive: str, given: argparse.Namespace, changes: dict[str, float]) -> Problem:
    overrides = changes | ({"engine.coupling": given.coupling} if given.coupling else {})
    options = Options(plant=given.plant, simulator="finite-volume", overrides=overrides)
    return Problem(Definitions([drive], [], options).case(0), has_grace_periods=True)


def plan_power_W(label: str, problem: Problem) -> float:
    """Compute a plan, and print its figures. The time limit is part of the cache's key, so a new one bypasses it."""
    began_s = time.process_time()
    found = best_plan(problem, None, Budget(limit_s=time.time()))
    starts = (np.diff(found.trajectory["turbine_engaged"]) > 0).sum() if found.trajectory else 0
    print(
        f"{label}: {found.power_W:.1f} W with {starts} turbine starts, in {time.process_time() - began_s:.1f} s.",
        found.optimum.message or "",
        flush=True,
    )
    return found.power_W


def spread(drive: str, given: argparse.Namespace) -> None:
    problem = problem_of(drive, given, {})
    powers_W = [plan_power_W(drive, problem)]
    for key in CHANGED_KEYS:
        changed = problem_of(drive, given, {key: problem.case.model.size(key) * (1 + 1e-6)})
        powers_W.append(plan_power_W(f"  {key}", changed))
    print(f"  From the lowest to the highest: {100 * np.ptp(powers_W) / np.mean(powers_W):.3f} %")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("drives", nargs="*")
    parser.add_argument("--plant", default="ethanol")
    parser.add_argument("--coupling", choices=["battery", "crankshaft"])
    parser.add_argument("--spread", action="store_true")
    add_logs_option(parser)
    given = parser.parse_args()
    logs = [str(given.logs / name) for name in ("whtc.csv", "rural.csv")] if given.logs else []
    for drive in given.drives or [*logs, "whole-drive"]:
        if given.spread:
            spread(drive, given)
        else:
            plan_power_W(drive, problem_of(drive, given, {}))
