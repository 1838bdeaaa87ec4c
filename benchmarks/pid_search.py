"""Search for the constants of `pi` or `pid` that give the most power while keeping the constraints.

    python benchmarks/pid_search.py pi --trials 350 --cases 40
    python benchmarks/pid_search.py pid --trials 110 --cases 40

This is a reconstruction. The constants in force came from a search of this kind, but its script, cases, ranges and loss
were not kept. So this one starts from them, and will not reproduce them. It prints its best values and changes no file.

For `pi` it varies the controller's parameters and the tuning constants below. For `pid` it varies only the parameters,
since the constants are shared. The sampler is Optuna's tree-structured Parzen estimator. The best trial is then checked
on as many fresh cases, because a search over this many values can fit the cases that it saw.
"""

import argparse
import contextlib
import importlib
import statistics
from collections.abc import Sequence

import numpy as np
import optuna
from special_cases import HARD, counts, run, tuned

from nmpc_orc.loading.controller_files import load_controller
from nmpc_orc.optimal.case import Case
from nmpc_orc.results.records import Run
from nmpc_orc.studies.setup.definitions import Definitions
from nmpc_orc.studies.setup.options import Options

CONSTANTS = {
    "feedback.pid": (
        "disturbance_back_off_factor", "largest_back_off_share", "pump_cut_factor", "heat_cut_factor",
        "bypass_threshold", "bypass_release_share", "pump_lead_threshold", "pump_lead_gain",
        "hot_margin_K", "hot_lead_s", "hot_flow_per_K", "warming_filter_s",
    ),
    "feedback.pi": ("rising_lag_factor", "first_undershoot_K", "carried_share", "pump_headroom_factor"),
    "feedback.gains": ("back_off_exponent", "delay_exponent", "temperature_exponent"),
}  # fmt: skip
"""The searched fields of each module's `TUNING`."""
RANGE_FACTOR = 1.5
"""Each value is searched within this factor of the present one."""
BROKEN_COST, TRIP_COST = 0.2, 1.0
"""What a broken constraint and a trip add to a run's loss, where all of its power is worth 1."""
FIRST_SEED = 5000
"""No figure in the docs uses the seeds from here on."""
WALLS_J_K = (10.5e3, 21e3, 42e3)

Values = dict[str, float]
"""Parameters by their names, and constants as `module:field`."""


def random_case(seed: int) -> Case:
    """Return a synthetic drive with up to two unannounced power limits, on a random plant and wall."""
    random = np.random.default_rng(seed)
    temperature_K = random.uniform(600, 720)
    limits = []
    for index in range(random.integers(3)):
        start_s, length_s, level = random.uniform([40, 6, 0.7], [80, 60, 0.95]).tolist()
        start_s += 150 * index
        limits.append({"start_s": start_s, "end_s": start_s + length_s, "fraction_of_steady": level})
    overrides = {
        "synthetic.mean_temperature_K": temperature_K,
        "steady_reference.temperature_K": temperature_K,
        "synthetic.mass_flow_deviation_kg_s": random.uniform(0.03, 0.1),
        "power_limits": limits,
        "wall_capacity_J_K": float(random.choice(WALLS_J_K)),
    }
    plant = str(random.choice(HARD["plants"]))
    options = Options(plant=plant, conditions=("ideal", "realistic")[seed % 2], overrides=overrides)
    return Definitions(["lively"], [], options).case(seed)


def present_values(controller: str) -> Values:
    values = dict(load_controller(controller).parameters)
    if controller == "pid":
        del values["feed_forward_lag"]
        return values
    for module, fields in CONSTANTS.items():
        tuning = importlib.import_module(f"nmpc_orc.controllers.{module}").TUNING
        values |= {f"{module}:{field}": getattr(tuning, field) for field in fields}
    return values


def runs_with(values: Values, controller: str, cases: Sequence[Case]) -> list[Run]:
    parameters = {name: value for name, value in values.items() if ":" not in name}
    with contextlib.ExitStack() as replacements:
        for name in values.keys() - parameters.keys():
            module, field = name.split(":")
            replacements.enter_context(tuned(module, {field: values[name]}))
        return [run(case, controller, **parameters) for case in cases]


def loss(runs: Sequence[Run], present: Sequence[Run]) -> float:
    """Return the mean over the runs of the penalties, less the gain in power over the present values."""
    gain = statistics.fmean(
        (new.net_power_W or 0) / old.net_power_W - 1
        for new, old in zip(runs, present, strict=True)
        if old.net_power_W and old.tripped_at_s is None
    )
    totals = counts(runs)
    return (BROKEN_COST * totals["broken"] + TRIP_COST * totals["trips"]) / len(runs) - gain


def search(controller: str, cases: Sequence[Case], trials: int, seed: int) -> Values:
    """Return the best values found. The first trial has the present ones."""
    start = present_values(controller)
    present = runs_with(start, controller, cases)

    def objective(trial: optuna.Trial) -> float:
        values = {
            name: trial.suggest_float(name, value / RANGE_FACTOR, value * RANGE_FACTOR, log=True)
            for name, value in start.items()
        }
        runs = runs_with(values, controller, cases)
        print(f"trial {trial.number}: loss {loss(runs, present):.4f}, {counts(runs)}", flush=True)
        return loss(runs, present)

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed))
    study.enqueue_trial(start)
    study.optimize(objective, n_trials=trials)
    return study.best_params


def main(controller: str, trials: int, count: int, seed: int) -> None:
    seeds = range(FIRST_SEED, FIRST_SEED + 2 * count)
    start = present_values(controller)
    best = search(controller, [random_case(number) for number in seeds[:count]], trials, seed)
    for name, value in best.items():
        print(f"{name}: {start[name]:g} -> {value:.3g}")
    fresh = [random_case(number) for number in seeds[count:]]
    present, found = (runs_with(values, controller, fresh) for values in (start, best))
    for label, runs in ("present", present), ("best", found):
        print(
            f"On {count} fresh cases, the {label} values have the loss {loss(runs, present):.4f}, {counts(runs)}"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("controller", choices=("pi", "pid"))
    parser.add_argument("--trials", type=int, default=350)
    parser.add_argument("--cases", type=int, default=40)
    parser.add_argument("--seed", type=int, default=0, help="The sampler's seed.")
    given = parser.parse_args()
    if min(given.trials, given.cases) < 1:
        parser.error("--trials and --cases must be at least 1.")
    main(given.controller, given.trials, given.cases, given.seed)
