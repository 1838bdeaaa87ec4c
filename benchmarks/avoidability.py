"""Check `avoidable` against a second method: trying a battery of drastic inputs on the simulator.

python benchmarks/avoidability.py [--seeds 0:40]

The battery can only show that a limit can be kept. So it must fail wherever the answer is `false`.
"""

import argparse
import collections
import itertools

import numpy as np
from bound_checks import case_of, closed_loop

from nmpc_orc.optimal.avoidance import questions
from nmpc_orc.optimal.bound.problem import Problem
from nmpc_orc.optimal.bound.search import solve_optimum
from nmpc_orc.optimal.case import Case
from nmpc_orc.optimal.violations import first_breach
from nmpc_orc.plant.components.machine import POWER


def random_case(seed: int) -> tuple[str, Case]:
    """Return a label and a random case with one deep power limit."""
    random = np.random.default_rng(seed)
    plant, conditions = (
        str(random.choice(names))
        for names in (["ethanol", "cyclopentane", "r1233zd"], ["ideal", "realistic"])
    )
    depth = round(random.uniform(0.25, 0.7), 2)
    start_s = int(random.integers(20, 50))
    limit = {"start_s": start_s, "end_s": start_s + int(random.integers(12, 30)), "fraction_of_steady": depth}
    overrides = {"duration_s": 100, "power_limits": [limit]}
    case = case_of(
        "motorway" if seed % 2 else "steady", seed, plant=plant, conditions=conditions, overrides=overrides
    )
    return f"{plant}, {conditions}, {depth:.0%} from {start_s} s", case


def battery_keeps(problem: Problem) -> bool:
    """Return whether any input sequence of the battery keeps the problem's constraints.

    Each holds the speed at one end of its range, cuts the pump to a share, and bypasses all heat for a while.
    """
    model = problem.case.model
    samples_s = problem.samples_s
    low, high = model.input_range
    start = model.layout.Inputs(*problem.playback().positions)
    end_s = problem.case.scenario.power_limits[0].end_s
    for speed, share, open_s in itertools.product(
        (low, high), (0.0, 0.35, 0.5, 0.65, 0.8), (6, 10, 14, 20, 40)
    ):
        playback = problem.playback()
        for now_s, until_s in itertools.pairwise(samples_s):
            valve = low.bypass_valve if now_s < min(samples_s[0] + open_s, end_s) else min(share + 0.2, 1)
            flow = max(share * start.pump_flow_kg_s, low.pump_flow_kg_s)
            command = np.array(model.layout.Inputs(flow, speed.turbine_speed_rpm, valve))
            playback.advance(
                problem.case.actuators.rate_limited(command, playback.positions, until_s - now_s), until_s
            )
            if playback.trip:
                break
        if not (playback.trip or first_breach(playback.trajectory(), model, True, problem.start_s)):
            return True
    return False


def main(seeds: range) -> None:
    """For each case in which `pi` violates the power limit, print the optimiser's answer and the battery's."""
    counts: collections.Counter[tuple[str, bool]] = collections.Counter()
    for seed in seeds:
        label, case = random_case(seed)
        run, trajectory = closed_loop(case, "pi")
        if run.violations["power"]["infeasible_at_s"] is None:
            continue
        problem = next(questions(case, POWER, trajectory, 2.0, minimal=True))
        optimum = solve_optimum(problem).optimum
        kept = battery_keeps(problem)
        answer = {"infeasible": "false", "failed": "null"}.get(optimum.status, "true")
        counts[answer, kept] += 1
        print(f"seed {seed}, {label}: {answer}; the battery {'keeps it' if kept else 'fails'}", flush=True)
    for (answer, kept), count in sorted(counts.items()):
        print(f"{answer}, and the battery {'keeps it' if kept else 'fails'}: {count}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", default="0:40")
    main(range(*map(int, parser.parse_args().seeds.split(":"))))
