"""The closed-loop figures of docs/expanders.md.

python benchmarks/expanders.py [scenarios] [do-mpc] [foresight] [superheat] [whole] [--logs FOLDER]
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import tomli_w
from control_quality import CONTROLLERS, print_scores
from real_logs import add_logs_option, three_scenarios

import nmpc_orc
from nmpc_orc.scenarios.trajectory import Trajectory

PISTON = {"plant": "ethanol-piston"}
CONTINUED_S = 200
"""A scenario is continued for this long, so that its bound has no reason to spend the stored heat before the end."""


def scenarios(arguments: argparse.Namespace) -> None:
    for scenario in three_scenarios(arguments.logs)[:2]:
        print_scores(Path(scenario).name, nmpc_orc.compare(scenario, CONTROLLERS, solver="rti", **PISTON))


def do_mpc(arguments: argparse.Namespace) -> None:
    for scenario in three_scenarios(arguments.logs)[:2]:
        results = nmpc_orc.compare(scenario, "economic", solver="do-mpc", **PISTON)
        print_scores(f"{Path(scenario).name}, do-mpc", results)


def foresight(arguments: argparse.Namespace) -> None:
    """Find how much of the bound comes from knowing when the scenario ends, and when a power limit begins."""
    for scenario in three_scenarios(arguments.logs)[:2]:
        results = nmpc_orc.compare(scenario, "economic", solver="rti", preview="perfect", **PISTON)
        print_scores(f"{Path(scenario).name}, perfect preview", results)
        results = nmpc_orc.compare(scenario, "economic", solver="rti", **PISTON)
        bound = results.trajectory(results.bound)
        continued = _continued_bound(scenario, bound)
        end_s, whole_J = bound["time_s"][-1], bound["net_energy_J"][-1]
        until_end_J = np.interp(end_s, continued["time_s"], continued["net_energy_J"])
        print(f"  Without knowing the end, the bound makes {until_end_J / whole_J:.2%} of itself.")
        if np.isfinite(bound["power_limit_W"]).any():
            onset = np.argmax(np.isfinite(bound["power_limit_W"]))
            steady_J = np.median(bound["net_power_W"][:onset]) * bound["time_s"][onset]
            gain = (bound["net_energy_J"][onset] - steady_J) / whole_J
            print(f"  Before the limit, it makes {gain:.2%} of itself more than a steady plant.")


def _continued_bound(scenario: str | Path, bound: Trajectory) -> Trajectory:
    """Return the bound of a scenario that goes on with its mean exhaust."""
    end_s = float(bound["time_s"][-1])
    table: dict = {"extends": str(scenario), "duration_s": end_s + CONTINUED_S}
    if Path(scenario).suffix == ".csv":
        times_s = np.arange(end_s + 1)
        exhaust = {"time_s": [*times_s.tolist(), end_s + 2, end_s + CONTINUED_S]}
        for name in "mass_flow_kg_s", "temperature_K":
            values = np.interp(times_s, bound["time_s"], bound[f"exhaust_{name}"])
            exhaust[name] = [*values.tolist(), *[float(values.mean())] * 2]
        table = {"exhaust": exhaust, "duration_s": table["duration_s"]}
    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder) / "continued.toml").write_text(tomli_w.dumps(table), encoding="utf-8")
        results = nmpc_orc.compare(file, "pi", **PISTON)
    return results.trajectory(results.bound)


def superheat(_: argparse.Namespace) -> None:
    """Compare minimal and flexible superheat under the paper's power limit, by the energy that the limit costs."""
    for plant in "ethanol", "ethanol-piston":
        free = {"plant": plant, "overrides": {"duration_s": 800}}
        for policy in "msh-band", "fsh":
            limited, unlimited = (
                nmpc_orc.optimize(scenario, policy, **free).bound.net_power_W
                for scenario in ("power-limit", "steady")
            )
            print(
                f"{plant}, optimum {policy}: {limited:.1f} W, and the limit costs {1 - limited / unlimited:.2%}",
                flush=True,
            )
        for controller, changes in ("msh", {}), ("msh", {"bypass_weight": 1}), ("fsh", {}):
            options = {
                "plant": plant,
                "solver": "rti",
                "bound": False,
                "overrides": free["overrides"] | changes,
            }
            runs = [
                nmpc_orc.compare(scenario, controller, **options) for scenario in ("power-limit", "steady")
            ]
            limited, unlimited = (results.runs[0].net_power_W for results in runs)
            rows = runs[0].trajectory(runs[0].runs[0])
            print(
                f"{plant}, {controller} {changes}: {limited:.1f} W, and the limit costs {1 - limited / unlimited:.2%};",
                f"up to {rows['pressure_Pa'].max() / 1e5:.1f} bar and {rows['superheat_K'].max():.0f} K;",
                f"feasible {runs[0].runs[0].feasible}",
                flush=True,
            )


def whole(arguments: argparse.Namespace) -> None:
    for scenario in ["whole-drive", *([arguments.logs / "whtc.csv"] if arguments.logs else [])]:
        for conditions in "ideal", "realistic":
            options = {"simulator": "finite-volume", "conditions": conditions, "seed": arguments.seed}
            results = nmpc_orc.compare(scenario, ["economic", "pi"], solver="rti", **options, **PISTON)
            runs = (
                f"{run.controller} {run.net_power_W:.0f} W, {run.fraction_of_plan:.2%} of the plan, "
                f"{run.turbine_starts} starts, {run.turbine_trips} trips, {run.solver_failures} failed, "
                f"{run.message or 'feasible'}"
                for run in results.runs
            )
            print(f"{Path(scenario).name}, {conditions}:", "; ".join(runs), flush=True)


if __name__ == "__main__":
    parts = {
        "scenarios": scenarios,
        "do-mpc": do_mpc,
        "foresight": foresight,
        "superheat": superheat,
        "whole": whole,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument("--seed", type=int, default=10, help="of the realistic conditions")
    add_logs_option(parser)
    given = parser.parse_args()
    for part in given.parts:
        parts[part](given)
