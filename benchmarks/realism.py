"""The table of docs/realistic.md: what foresight, sensors, actuators and mismatch each cost.

    python benchmarks/realism.py power-limit LOG... [--seeds 20] [--solver rti] [--trials 32]

With --trials, every controller is first tuned under realistic conditions with that many trials, on other
scenarios and seeds than it is scored on.
"""

import argparse
import json
import statistics
import tempfile
from pathlib import Path

import nmpc_orc

CONTROLLERS = ("fsh", "economic", "pi")
MARGIN = {"conditions.start_margin_K": 10}
SENSORS = MARGIN | {"conditions.sensors": True}
ACTUATORS = SENSORS | {"conditions.actuators": True, "conditions.computing_delay": True}
# Each row adds to the one before. Those without chance in them need one seed.
ROWS = {
    "exact state, perfect preview": ({"preview": "perfect", "overrides": MARGIN}, False),
    "no preview": ({"overrides": MARGIN}, False),
    "sensors and estimator": ({"overrides": SENSORS}, True),
    "actuator lag, rate limits, delay": ({"overrides": ACTUATORS}, True),
    "model mismatch (realistic)": ({"conditions": "realistic"}, True),
    "errors that no estimator corrects": ({"conditions": "unmodelled"}, True),
}


def print_row(label: str, scenario: str, controllers: list, seeds: int, folder: Path, **options) -> None:
    reference = str(Path(scenario).resolve()) if Path(scenario).exists() else scenario
    (suite := folder / "suite.toml").write_text(
        f"scenarios = [{json.dumps(reference)}]\nseeds = {list(range(seeds))}"
    )
    runs = nmpc_orc.benchmark(suite, controllers, **options).runs
    cells = []
    for name in CONTROLLERS:
        own = [run for run in runs if run.controller.removesuffix("-tuned") == name]
        median = statistics.median(run.fraction_of_bound for run in own)
        cells.append(f"{100 * median:.2f} ({sum(run.feasible for run in own)}/{len(own)})")
    trips = sum(run.status != "completed" for run in runs)
    failures = sum(run.solver_failures + run.estimator_failures for run in runs)
    print(f"| {label} | {' | '.join(cells)} |  {trips} not completed, {failures} failed solves", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenarios", nargs="+")
    parser.add_argument(
        "--seeds", type=int, default=20, help="for the realistic rows; the others get a quarter"
    )
    parser.add_argument("--solver", default="rti")
    parser.add_argument("--trials", type=int)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder, solver, tuned = Path(name), arguments.solver, []
        for controller in CONTROLLERS if arguments.trials else ():
            study = nmpc_orc.tune(
                ["power-limit-high-flow", "motorway"],
                controller,
                trials=arguments.trials,
                seeds=[100, 101, 102],
                bound=False,
                tolerance=0,
                conditions="realistic",
                solver=solver,
                out=folder / controller,
            )
            tuned.append(study.folder / study.tuning.controller_file)
        for scenario in arguments.scenarios:
            print(
                f"\n{Path(scenario).name}: median % of the bound (feasible runs) of {', '.join(CONTROLLERS)}"
            )
            for label, (options, is_random) in ROWS.items():
                seeds = (
                    arguments.seeds if "conditions" in options else max(1, is_random * arguments.seeds // 4)
                )
                print_row(label, scenario, list(CONTROLLERS), seeds, folder, solver=solver, **options)
            if tuned:
                print_row(
                    "realistic, each tuned alike",
                    scenario,
                    tuned,
                    arguments.seeds,
                    folder,
                    conditions="realistic",
                )


if __name__ == "__main__":
    main()
