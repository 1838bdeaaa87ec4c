"""Measure the foresight bound: its grid, its starting guesses, its cost, and its answer on whole logs.

python benchmarks/bound_checks.py [grid] [guesses] [scaling] [logs] [short-limits] [--logs FOLDER]
"""

import argparse
import collections
import os
import resource
import tempfile
import time
from pathlib import Path
from unittest import mock

import numpy as np
from real_logs import add_logs_option

import nmpc_orc
from nmpc_orc.execution.tasks import OptimumTask, RunTask
from nmpc_orc.execution.worker import Worker
from nmpc_orc.loading.controller_files import load_controller
from nmpc_orc.optimal.bound.optimum import Optimum, Policy
from nmpc_orc.optimal.bound.problem import Problem
from nmpc_orc.optimal.bound.search import solve_optimum
from nmpc_orc.optimal.case import Case
from nmpc_orc.results.records import Run, record
from nmpc_orc.scenarios.trajectory import Trajectory
from nmpc_orc.studies.setup.definitions import Definitions
from nmpc_orc.studies.setup.options import Options

SCALING_SEEDS = (0, 3, 4, 5, 6)
SCENARIOS = ("power-limit", "motorway")
SHORT_LIMIT_SEEDS = range(300, 330)
IGNORES_LIMITS = f"{Path(__file__).parents[1]}/controllers/my_controller.py:MyController"


def case_of(scenario: str | Path, seed: int = 0, **options: object) -> Case:
    return Definitions([scenario], [], Options(**options)).case(seed)


def closed_loop(case: Case, controller: str) -> tuple[Run, Trajectory]:
    """Run a controller in this process, with the solver `rti` if it has a choice."""
    spec = load_controller(controller)
    spec = spec.with_values({"solver": "rti"}) if spec.accepts("solver") else spec
    outcome = RunTask(case, spec).run(lambda *_: None)
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "run.csv").write_text(outcome.csv)
        return record(Run, outcome.record), Trajectory.read_csv(path)


def timed_bound(case: Case) -> tuple[Optimum, float]:
    """Solve the bound afresh, whatever the cache holds. Return it with the CPU time that this took."""
    with mock.patch("nmpc_orc.optimal.bound.search.cached", lambda kind, key, compute, keep: compute()):
        started = time.process_time()
        return solve_optimum(Problem(case, has_grace_periods=True)).optimum, time.process_time() - started


def from_runs(case: Case, runs: dict[str, Trajectory]) -> dict[str, float | None]:
    """Return the optimum that each run leads to, or None if the bound had to fall back on its own guesses."""
    bounds = {
        name: solve_optimum(Problem(case, Policy.FSH, 2.0), start_from=run).optimum
        for name, run in runs.items()
    }
    return {
        name: bound.guesses_W.get("closed-loop run") and bound.net_power_W for name, bound in bounds.items()
    }


def print_grid() -> None:
    """Print what the bound gains if its sample time is halved."""
    for name in SCENARIOS:
        case = case_of(name)
        usual, halved = (
            solve_optimum(Problem(case, Policy.FSH, grid_s)).optimum.net_power_W for grid_s in (2.0, 1.0)
        )
        print(f"{name}: {usual:.2f} W at 2 s, {halved:.2f} W at 1 s ({halved / usual - 1:+.3%})", flush=True)


def print_guesses() -> None:
    """Print the optima that different initial guesses lead to."""
    for name in SCENARIOS:
        case = case_of(name)
        other = case_of(name, overrides={"wall_capacity_J_K": 26e3, "exhaust_conductance_W_K": 430})
        runs = {controller: closed_loop(case, controller)[1] for controller in ("pi", "msh", "economic")}
        runs["fsh on another plant"] = closed_loop(other, "fsh")[1]
        powers = {
            "own guesses": solve_optimum(Problem(case, Policy.FSH, 2.0)).optimum.net_power_W
        } | from_runs(case, runs)
        reached = [power for power in powers.values() if power]
        listed = ", ".join(
            f"{guess} {f'{power:.2f} W' if power else 'failed'}" for guess, power in powers.items()
        )
        print(f"{name}: spread {np.ptp(reached) / max(reached):.4%} over {listed}", flush=True)


def print_scaling() -> None:
    """Print how the solve time grows with a drive's length. It solves in a worker, as commands do, without a cache."""
    with tempfile.TemporaryDirectory() as cache, mock.patch.dict(os.environ, NMPC_ORC_CACHE=cache):
        worker = Worker()

        def seconds(seed: int, duration_s: float) -> float:
            case = case_of("motorway", seed, overrides={"duration_s": duration_s})
            started = time.perf_counter()
            status = worker.run(OptimumTask(Problem(case, has_grace_periods=True))).record["status"]
            taken_s = time.perf_counter() - started
            print(f"seed {seed}, {duration_s} s: {status} in {taken_s:.1f} s")
            return taken_s

        seconds(0, 10)  # The first solve builds and compiles, so its time is left out.
        ratios = [seconds(seed, 2500) / seconds(seed, 250) for seed in SCALING_SEEDS]
        worker.close()
    peak_GB = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1e6
    print(
        f"Ten times as long takes {np.round(ratios, 1)} times the time: {np.median(ratios):.1f} in the median."
    )
    print(f"Peak memory: {peak_GB:.2f} GB")


def print_logs(logs: Path | None) -> None:
    """Print the bound's answer on each whole log."""
    if logs is None:
        print("The logs are skipped without --logs or NMPC_ORC_LOGS.")
        return
    for path in sorted(logs.glob("*.csv")):
        bound, cpu_s = timed_bound(case_of(path))
        print(
            f"{path.name}: {bound.status} in {cpu_s:.0f} s. {bound.message or f'{bound.net_power_W:.1f} W'}",
            flush=True,
        )


def short_limit(seed: int) -> tuple[str, dict[str, object]]:
    """Return a scenario and its overrides. Its one power limit is deep, and lies mostly within its grace period."""
    random = np.random.default_rng(seed)
    start_s, length_s, depth = random.uniform([20, 2, 0.2], [100, 12, 0.6]).round(2).tolist()
    limit = {"start_s": start_s, "end_s": start_s + length_s, "fraction_of_steady": depth}
    return "motorway" if seed % 2 else "steady", {"duration_s": 150, "power_limits": [limit]}


def print_short_limits() -> None:
    """Print the share of the bound that each feasible run reaches under such limits. None should pass 100 %."""
    statuses = collections.Counter()
    shares = []
    for seed in SHORT_LIMIT_SEEDS:
        scenario, overrides = short_limit(seed)
        controllers = ["economic", "fsh", "msh", "pi", IGNORES_LIMITS]
        results = nmpc_orc.compare(
            scenario, controllers, overrides=overrides, seed=seed, solver="rti", jobs=1
        )
        feasible = {run.controller: run.fraction_of_bound for run in results.runs if run.feasible}
        statuses[str(results.bound.status), bool(feasible)] += 1
        shares += filter(None, feasible.values())
        print(f"seed {seed}, {overrides['power_limits'][0]}: {results.bound.status}; {feasible}", flush=True)
    print(f"Status, and whether a run is feasible: {dict(statuses)}. The best run reaches {max(shares):.2%}.")


if __name__ == "__main__":
    parts = {
        "grid": print_grid,
        "guesses": print_guesses,
        "scaling": print_scaling,
        "logs": lambda: print_logs(arguments.logs),
        "short-limits": print_short_limits,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; all by default")
    add_logs_option(parser)
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"unknown part {unknown.pop()}. Choose from: {', '.join(parts)}.")
    for part in arguments.parts or parts:
        parts[part]()
