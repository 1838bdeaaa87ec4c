"""The figures of docs/control-quality.md, apart from the hard suite's.

python benchmarks/control_quality.py [scenarios] [do-mpc] [travel] [water] [drawn] [--seeds 4000:4100] [--logs FOLDER]
"""

import argparse
import collections
import functools
import tempfile
from pathlib import Path

import numpy as np
import tomli_w
from real_logs import WHOLE, add_logs_option, three_scenarios

import nmpc_orc
from nmpc_orc.results.records import Run

CONTROLLERS = ("economic", "fsh", "fsh-tracking", "msh", "msh-tracking", "pi", "pid")
USUAL = ("economic", "fsh", "msh", "pi")
WALL_J_K, WALL_FACTORS = 21e3, (0.5, 1, 2)
DRAWN_S, DRAWN_PLANTS = 240, ("ethanol", "cyclopentane", "r1233zd")


def print_scores(title: str, results: nmpc_orc.Results) -> None:
    scores = (
        f"{run.controller} {100 * (run.fraction_of_bound or 0):.2f}"
        + (
            ""
            if run.feasible and not run.solver_failures
            else f" ({run.message}; {run.solver_failures} failed)"
        )
        for run in results.runs
    )
    print(f"{title}: bound {results.bound.net_power_W:.1f} W;", ", ".join(scores), flush=True)


def scenarios(arguments: argparse.Namespace) -> None:
    for scenario in three_scenarios(arguments.logs):
        name = Path(scenario).name
        print_scores(name, nmpc_orc.compare(scenario, CONTROLLERS, solver="rti"))
        print_scores(
            f"{name}, preview", nmpc_orc.compare(scenario, "economic", solver="rti", preview="perfect")
        )


def do_mpc(arguments: argparse.Namespace) -> None:
    for scenario in three_scenarios(arguments.logs):
        print_scores(f"{Path(scenario).name}, do-mpc", nmpc_orc.compare(scenario, USUAL[:3], solver="do-mpc"))


def travel(arguments: argparse.Namespace) -> None:
    """Print the pump's travel for each second in which the controller is in charge, and the net power."""
    if arguments.logs is None:
        print("The pump's travel is skipped without --logs or NMPC_ORC_LOGS.")
        return
    options = {"simulator": "finite-volume", "solver": "rti", "bound": False, "jobs": 1}
    for plant in "ethanol", "cyclopentane", "r1233zd", "water", "ethanol-cooled":
        results = nmpc_orc.compare(arguments.logs / "whtc.csv", ["economic", "pi"], plant=plant, **options)
        for run in results.runs:
            rows = results.trajectory(run)
            is_in_charge = rows["supervisor_mode"] == 2  # That is the power mode.
            counts = is_in_charge[1:] & is_in_charge[:-1]
            moved_kg_s = np.abs(np.diff(rows["pump_flow_kg_s"])) @ counts
            rate_g_s2 = 1e3 * moved_kg_s / (np.diff(rows["time_s"]) @ counts)
            print(
                f"{plant}, {run.controller}: {rate_g_s2:.3f} g/s a second, {run.net_power_W:.0f} W",
                flush=True,
            )


def water(_: argparse.Namespace) -> None:
    for scenario in "steady", "power-limit", "motorway":
        for factor in WALL_FACTORS:
            wall = {"wall_capacity_J_K": factor * WALL_J_K}
            results = nmpc_orc.compare(scenario, USUAL, plant="water", overrides=wall, solver="rti")
            print_scores(f"water, {scenario}, wall x {factor}", results)


@functools.cache
def starts_s(logs: Path, plant: str) -> list[tuple[Path, int]]:
    """Of every stretch that lies in a window with enough heat."""
    return [
        (log, start_s)
        for log in ((logs / name).resolve() for name in WHOLE)
        for window in nmpc_orc.inspect(log, plant=plant).windows
        for start_s in range(int(window.start_s) + 1, int(window.end_s) - DRAWN_S)
    ]


def drawn_case(seed: int, logs: Path, file: Path, plants: list[str]) -> dict:
    """Writes the scenario, and returns the other arguments of `compare`."""
    random, plant = np.random.default_rng(seed), plants[seed % len(plants)]
    log, start_s = (choices := starts_s(logs, plant))[random.integers(len(choices))]
    limits = []
    for half in range(random.integers(3)):
        from_s, length_s, level = random.uniform([20, 6, 0.6], [55, 60, 0.95]).round(2).tolist()
        from_s += half * DRAWN_S / 2
        limits.append({"start_s": from_s, "end_s": from_s + length_s, "fraction_of_steady": level})
    window = {"file": str(log), "start_s": start_s, "end_s": start_s + DRAWN_S}
    file.write_text(tomli_w.dumps({"log": window, "power_limits": limits}), encoding="utf-8")
    wall = {"wall_capacity_J_K": WALL_J_K * float(random.choice(WALL_FACTORS))}
    return {"plant": plant, "overrides": wall, "conditions": ("ideal", "realistic")[seed % 2], "seed": seed}


def drawn(arguments: argparse.Namespace) -> None:
    if arguments.logs is None:
        print("The drawn cases are skipped without --logs or NMPC_ORC_LOGS.")
        return
    runs: dict[str, list[tuple[str, Run]]] = collections.defaultdict(list)
    bounds: collections.Counter = collections.Counter()
    for seed in arguments.seeds:
        with tempfile.TemporaryDirectory() as folder:
            options = drawn_case(seed, arguments.logs, file := Path(folder) / "drawn.toml", arguments.plants)
            results = nmpc_orc.compare(
                file, CONTROLLERS, solver="rti", simulator="moving-boundary", **options
            )
        bounds[str(results.bound.status)] += 1
        for run in results.runs:
            runs[run.controller].append((options["conditions"], run))
            if not (run.feasible or run.has_only_unavoidable_violations):
                peaks = {
                    name: round(violation["unexcused_peak"], 1)
                    for name, violation in run.violations.items()
                    if violation["infeasible_at_s"]
                }
                print(f"seed {seed}, {run.controller}: {run.message} Peaks: {peaks}", flush=True)
    print(f"Bounds: {dict(bounds)}")
    for controller in CONTROLLERS:
        print_summary(controller, runs[controller])


def print_summary(controller: str, cases: list[tuple[str, Run]]) -> None:
    runs = [run for _, run in cases]
    medians = (
        np.median([run.fraction_of_bound for own, run in cases if own == kind and run.fraction_of_bound])
        for kind in ("ideal", "realistic")
    )
    print(
        f"{controller}: of {len(runs)}, {sum(run.feasible for run in runs)} feasible,",
        f"{sum(run.has_only_unavoidable_violations for run in runs)} unavoidable,",
        f"{sum(run.status != 'completed' for run in runs)} ended",
        f"early, {sum(run.solver_failures for run in runs)} failed solves; median ideal and realistic",
        *(f"{100 * median:.1f}" for median in medians),
        f"; best feasible {max(run.fraction_of_bound or 0 for run in runs if run.feasible):.2%}",
    )


if __name__ == "__main__":
    parts = {"scenarios": scenarios, "do-mpc": do_mpc, "travel": travel, "water": water, "drawn": drawn}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument("--seeds", type=lambda text: range(*map(int, text.split(":"))), default="4000:4100")
    parser.add_argument("--plants", nargs="+", default=DRAWN_PLANTS, help="of the drawn cases")
    add_logs_option(parser)
    given = parser.parse_args()
    for part in given.parts:
        parts[part](given)
