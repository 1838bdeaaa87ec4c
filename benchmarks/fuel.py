"""The fuel saved with each coupling (docs/scoring.md), beside a separate calculation from the trajectory files.

python benchmarks/fuel.py logs/whtc-fuel.csv [--plan]

The log needs the columns time_s and fuel_flow_kg_s. The separate calculation uses no part of the package: it integrates
each trajectory's turbine and pump power by the trapezoidal rule.
"""

import argparse
from pathlib import Path

import numpy as np

import nmpc_orc

WORK_PER_FUEL_J_KG = 0.42 * 42.7e6
DIESEL_KG_L = 0.835


def separate_net_power_W(trajectory_file: Path, log: np.ndarray, coupling: str) -> float:
    rows = np.genfromtxt(trajectory_file, delimiter=",", names=True)
    engine_W = WORK_PER_FUEL_J_KG * np.interp(rows["time_s"], log["time_s"], log["fuel_flow_kg_s"])
    counted_W = np.minimum(rows["turbine_power_W"], engine_W if coupling == "crankshaft" else np.inf)
    return np.trapezoid(counted_W - rows["pump_power_W"], rows["time_s"]) / rows["time_s"][-1]


def main(path: Path, with_plan: bool) -> None:
    log = np.genfromtxt(path, delimiter=",", names=True)
    duration_s = log["time_s"][-1]
    burnt_kg = np.trapezoid(log["fuel_flow_kg_s"], log["time_s"])
    for coupling in "battery", "crankshaft":
        results = nmpc_orc.compare(
            path, solver="rti", overrides={"engine.coupling": coupling}, bound=with_plan
        )
        for run in results.runs:
            separate_W = separate_net_power_W(results.folder / run.trajectory, log, coupling)
            separate_kg = separate_W * duration_s / WORK_PER_FUEL_J_KG
            print(
                f"{coupling}, {run.controller}: {run.net_power_W:.1f} W,",
                f"{run.fuel_saved_kg / burnt_kg:.2%} of the fuel,",
                f"{3600 * run.fuel_saved_kg / DIESEL_KG_L / duration_s:.2f} L/h, feasible: {run.feasible};",
                f"the separate calculation differs by {separate_W / run.net_power_W - 1:+.3%} in power",
                f"and {separate_kg / run.fuel_saved_kg - 1:+.3%} in fuel",
                flush=True,
            )
        for plan in results.plans.values():
            separate_W = separate_net_power_W(results.folder / plan.trajectory, log, coupling)
            print(
                f"{coupling}, the plan: {plan.net_power_W:.1f} W; separately {separate_W:.1f} W", flush=True
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("log", type=Path)
    parser.add_argument("--plan", action="store_true", help="Compute the best known plan too.")
    arguments = parser.parse_args()
    main(arguments.log, arguments.plan)
