"""Solve the bound, with no tuning, on seeded scenarios that some controller runs feasibly.

python benchmarks/bound_scenarios.py [--count N] [--logs FOLDER]
"""

import argparse
import collections
import itertools
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from bound_checks import case_of, closed_loop, timed_bound
from real_logs import add_logs_option

from nmpc_orc.optimal.case import Case
from nmpc_orc.results.records import Run
from nmpc_orc.studies.setup.cases import CannotStartError

LOG_LENGTHS_S = {"whtc.csv": 1799, "highway.csv": 2205, "rural.csv": 2299}
CONTROLLERS = ("pi", "economic", "fsh")


def random_scenario(seed: int, logs: Path | None = None) -> tuple[str, Case]:
    """Return a label and a random case. Most have power limits.

    Successive seeds give a synthetic drive, a window of a real log, and a constant exhaust.
    """
    random = np.random.default_rng(seed)
    kind = ("drive", "log", "constant")[seed % 3]
    duration_s = int(random.integers(150, 301))
    flow = float(random.uniform(0.18, 0.34))
    temperature = float(random.uniform(570, 660))
    count = int(random.integers(kind == "constant", 3))
    edges_s = np.sort(random.uniform(15, duration_s, 2 * count)).round(1).reshape(-1, 2).tolist()
    limits = [
        {"start_s": start_s, "end_s": end_s + 5, "fraction_of_steady": float(random.uniform(0.55, 1.0))}
        for start_s, end_s in edges_s
    ]
    overrides = {"power_limits": limits, "duration_s": duration_s}
    label = f"{duration_s} s, {count} limits"
    if kind == "constant":
        overrides |= {"exhaust.mass_flow_kg_s": flow, "exhaust.temperature_K": temperature}
        return f"constant, {label}", case_of("steady", overrides=overrides)
    if kind == "log" and logs:
        name = str(random.choice(list(LOG_LENGTHS_S)))
        start_s = int(random.integers(LOG_LENGTHS_S[name] - duration_s))
        window = {"start_s": start_s, "end_s": start_s + duration_s}
        return f"{name} from {start_s} s, {label}", case_of(
            logs / name, overrides=overrides, log_options=window
        )
    overrides |= {
        "synthetic.mean_mass_flow_kg_s": flow,
        "synthetic.mass_flow_deviation_kg_s": flow * float(random.uniform(0.15, 0.45)),
        "synthetic.mean_temperature_K": temperature,
    }
    return f"drive, {label}", case_of("motorway", seed, overrides=overrides)


def feasible_scenarios(logs: Path | None) -> Iterator[tuple[int, str, Case, Run]]:
    """Yield the seed, the label and the case of each scenario that some controller runs feasibly, and that run."""
    for seed in itertools.count():
        try:
            label, case = random_scenario(seed, logs)
        except CannotStartError:
            continue
        runs = (closed_loop(case, controller)[0] for controller in CONTROLLERS)
        if run := next((run for run in runs if run.feasible), None):
            yield seed, label, case, run


def main(count: int, logs: Path | None) -> None:
    """Solve the bound on `count` such scenarios, and print its status, its time and its distance from the run."""
    if logs is None:
        print("Without --logs or NMPC_ORC_LOGS, synthetic drives stand in for windows of the real logs.")
    statuses = collections.Counter()
    seconds, shares, replay_errors = [], [], []
    for seed, label, case, run in itertools.islice(feasible_scenarios(logs), count):
        bound, cpu_s = timed_bound(case)
        statuses[str(bound.status)] += 1
        seconds.append(cpu_s)
        if bound.net_power_W:
            shares.append(run.net_power_W / bound.net_power_W)
            replay_errors.append(abs(bound.net_power_W / bound.optimizer_net_power_W - 1))
        remark = bound.message or f"{run.controller} reaches {shares[-1]:.2%}"
        print(f"seed {seed}, {label}: {bound.status} in {cpu_s:.1f} s; {remark}", flush=True)
    print(f"{dict(statuses)} of {seed + 1} sampled.")
    print(f"CPU time: median {np.median(seconds):.1f} s, most {max(seconds):.1f} s")
    print(f"The best run reaches {max(shares):.2%}. The replay differs by at most {max(replay_errors):.4%}.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=50)
    add_logs_option(parser)
    arguments = parser.parse_args()
    main(arguments.count, arguments.logs)
