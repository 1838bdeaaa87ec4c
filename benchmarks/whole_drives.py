"""The tables of docs/whole-drives.md: whole drives on the finite-volume simulator, with rti.

python benchmarks/whole_drives.py PART... [--logs FOLDER] [--jobs N]

drives      four controllers and the plan on each drive, and where the fluid's heat goes
plants      `economic`, `pi` and the plan on whtc.csv, with each other built-in plant
realistic   `economic` and `pi` on each drive under realistic conditions, against their ideal runs
preview     `economic` on each drive with a preview
observer    the errors of the wall's observer under `pi`, in each mode of the supervisor
"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
from real_logs import add_logs_option

import nmpc_orc
from nmpc_orc.controllers.supervisor.modes import Mode
from nmpc_orc.results.records import Run
from nmpc_orc.scenarios.trajectory import Trajectory

OTHER_PLANTS = ("cyclopentane", "r1233zd", "water", "ethanol-cooled")
REPORTED_SEEDS = range(10, 15)
"""The supervisor was tuned on seeds below 5 and above 100."""


class Tables:
    """Each public method prints one part."""

    def __init__(self, logs: Path, jobs: int) -> None:
        self._jobs = jobs
        self._drives: dict[str, dict[str, Any]] = {
            "whtc": {"scenario": logs / "whtc.csv"},
            "rural": {"scenario": logs / "rural.csv"},
            "whole-drive": {"scenario": "whole-drive"},
            "whtc-fuel": {"scenario": logs / "whtc-fuel.csv", "overrides": {"engine.coupling": "crankshaft"}},
        }

    def drives(self) -> None:
        print(
            "| Drive | | W | Of the plan | Starts | Pump travel | Engaged (s) | Fluid's heat (MJ) | Round the turbine |"
        )
        for drive in self._drives:
            self._with_plan(drive, self._compare(drive, ["economic", "fsh", "pi", "msh"]))

    def plants(self) -> None:
        for plant in OTHER_PLANTS:
            self._with_plan(plant, self._compare("whtc", ["economic", "pi"], plant=plant))

    def realistic(self) -> None:
        """Each seed of a synthetic drive is another drive, so each is compared with its own ideal run."""
        for drive in self._drives:
            runs: dict[str, list[list[Run]]] = {"economic": [], "pi": []}
            for seed in REPORTED_SEEDS:
                both = [
                    self._compare(drive, list(runs), conditions=conditions, seed=seed, bound=False).runs
                    for conditions in ("ideal", "realistic")
                ]
                for name, pairs in runs.items():
                    pairs.append([next(run for run in found if run.controller == name) for found in both])
            for name, pairs in runs.items():
                ideal_W, realistic_W = np.mean([[run.net_power_W for run in pair] for pair in pairs], axis=0)
                starts = max(run.turbine_starts or 0 for _, run in pairs)
                print(
                    f"| {drive} | `{name}` | {realistic_W:.0f} | {realistic_W / ideal_W - 1:+.2%} | {starts} |",
                    *(faults(run) for pair in pairs for run in pair),
                    flush=True,
                )

    def preview(self) -> None:
        for drive in self._drives:
            runs = [
                self._compare(drive, ["economic"], preview=preview, bound=False).runs[0]
                for preview in ("none", "noisy", "perfect")
            ]
            print(f"| {drive} |", *(f"{run.net_power_W:.0f}{faults(run)} |" for run in runs), flush=True)

    def observer(self) -> None:
        """Print RMS errors, while heat is stored and while the pump runs, over the reported seeds of two drives."""
        for conditions in ("ideal", "realistic"):
            tables = []
            for drive in ("whtc", "whole-drive"):
                for seed in REPORTED_SEEDS:
                    results = self._compare(drive, ["pi"], conditions=conditions, seed=seed, bound=False)
                    tables.append(observer_errors(results.trajectory(results.runs[0])))
            state, *errors = np.hstack(tables)
            for label, rows in (("storing", state == Mode.STORING), ("pumping", state != Mode.STORING)):
                rms = (f"{np.sqrt(np.mean(error[rows] ** 2)):.2g} |" for error in errors)
                print(f"| {conditions}, {label} |", *rms)

    def _compare(self, drive: str, controllers: list[str], **options: Any) -> nmpc_orc.Results:
        return nmpc_orc.compare(
            controllers=controllers,
            solver="rti",
            simulator="finite-volume",
            jobs=self._jobs,
            **self._drives[drive],
            **options,
        )

    def _with_plan(self, label: str, results: nmpc_orc.Results) -> None:
        [plan] = results.plans.values()
        print(
            f"| {label} | Plan | {plan.net_power_W:.0f} | | {usage(results.trajectory(plan))}",
            plan.message or "",
        )
        for run in results.runs:
            print(
                f"| | `{run.controller}` | {run.net_power_W:.0f} | {run.fraction_of_plan:.1%} |",
                usage(results.trajectory(run)) + faults(run),
                flush=True,
            )


def usage(rows: Trajectory) -> str:
    """Starts, the pump's travel in kg/s, seconds engaged, the fluid's heat, and the part sent round the turbine."""
    engaged = rows["turbine_engaged"]
    heat_MJ = np.diff(rows["fluid_heat_J"]) / 1e6
    return (
        f"{(np.diff(engaged) > 0).sum()} | {np.abs(np.diff(rows['pump_flow_kg_s'])).sum():.2f} | "
        f"{np.diff(rows['time_s']) @ engaged[1:]:.0f} | {heat_MJ.sum():.1f} | {heat_MJ @ (1 - engaged[1:]):.1f} |"
    )


def faults(run: Run) -> str:
    """Whatever went wrong in a run. It is empty if nothing did."""
    failures = run.solver_failures + run.estimator_failures
    if run.feasible and not (run.turbine_trips or failures):
        return ""
    return f" [{run.turbine_trips} trips, {failures} failed solves. {run.message or ''}]"


def observer_errors(rows: Trajectory) -> np.ndarray:
    """The supervisor's mode, and the errors of the mean wall, the hottest wall and the inventory."""
    walls_K = np.array([rows[name] for name in rows if name.startswith("cell_") and name.endswith("_wall_K")])
    return np.array(
        [
            rows["supervisor_state"],
            rows["estimated_mean_wall_K"] - walls_K.mean(axis=0),
            rows["estimated_hottest_wall_K"] - walls_K.max(axis=0),
            rows["estimated_fluid_mass_kg"] - rows["fluid_mass_kg"],
        ]
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument(
        "parts", nargs="+", choices=[name for name in vars(Tables) if not name.startswith("_")]
    )
    parser.add_argument("--jobs", type=int, default=1)
    add_logs_option(parser)
    given = parser.parse_args()
    if given.logs is None:
        parser.error("Name the folder of the logs with --logs.")
    for part in given.parts:
        getattr(Tables(given.logs, given.jobs), part)()
