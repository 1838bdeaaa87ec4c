"""The table of docs/whole-drives.md: whole logs on the finite-volume simulator.

python benchmarks/whole_drives.py LOG... [--solver rti]
"""

import argparse
from pathlib import Path

import nmpc_orc

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("logs", nargs="+", type=Path)
    parser.add_argument("--solver", default="rti")
    arguments = parser.parse_args()
    for log in arguments.logs:
        results = nmpc_orc.compare(log, simulator="finite-volume", solver=arguments.solver, bound=False)
        for run in results.runs:
            rows = results.trajectory(run)
            wettest_K = rows["superheat_K"][rows["turbine_engaged"] == 1].min()
            print(
                f"| {log.stem} | `{run.controller}` | {run.net_power_W:.0f} | {run.time_in_power_mode_s:.0f} | "
                f"{run.stand_bys} | {wettest_K:.1f} | {rows['outlet_temperature_K'].max():.1f} |",
                f"{run.status}, {run.turbine_trips} trips, {run.solver_failures + run.estimator_failures} failures,",
                f"at most {rows['pressure_Pa'].max() / 1e5:.1f} bar,",
                f"at least {min(run.window_net_power_W):.0f} W in each window. {run.message or ''}",
                flush=True,
            )
