"""The tables of docs/whole-drives.md: whole drives on the finite-volume simulator, beside the best known plan.

python benchmarks/whole_drives.py LOG_OR_SCENARIO... [--solver rti]
"""

import argparse
import time

import numpy as np

import nmpc_orc
from nmpc_orc.scenarios.trajectory import Trajectory


def heat_use(rows: Trajectory) -> str:
    """Seconds in power mode; the fluid's heat, and the part sent round the turbine; work per heat through it."""
    steps_s, engaged = np.diff(rows["time_s"]), rows["turbine_engaged"][1:]
    heat_MJ = np.diff(rows["fluid_heat_J"]) / 1e6
    efficiency = rows["net_energy_J"][-1] / 1e6 / (heat_MJ @ engaged)
    return f"{steps_s @ engaged:.0f} | {heat_MJ.sum():.2f} | {heat_MJ @ (1 - engaged):.2f} | {100 * efficiency:.2f}"


def extremes(rows: Trajectory) -> str:
    wettest_K = rows["superheat_K"][rows["turbine_engaged"] == 1].min()
    return (
        f"superheat from {wettest_K:.1f} K, outlet to {rows['outlet_temperature_K'].max():.1f} K, "
        f"to {rows['pressure_Pa'].max() / 1e5:.1f} bar, {rows['turbine_trips'][-1]:.0f} trips"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("drives", nargs="+")
    parser.add_argument("--solver", default="rti")
    arguments = parser.parse_args()
    for drive in arguments.drives:
        began_s = time.perf_counter()
        results = nmpc_orc.compare(drive, simulator="finite-volume", solver=arguments.solver, jobs=1)
        [(name, plan)] = results.plans.items()
        print(f"{name}: {time.perf_counter() - began_s:.0f} s on one core, runs and references included")
        rows = results.trajectory(plan)
        print(
            f"| plan | {plan.net_power_W:.0f} | 100 | {heat_use(rows)} |", extremes(rows), plan.message or ""
        )
        for run in results.runs:
            rows = results.trajectory(run)
            print(
                f"| `{run.controller}` | {run.net_power_W:.0f} | {100 * run.fraction_of_plan:.1f} | {heat_use(rows)} |",
                f"{extremes(rows)}, {run.stand_bys} stand-bys,",
                f"{run.solver_failures + run.estimator_failures} failures. {run.message or ''}",
                flush=True,
            )
