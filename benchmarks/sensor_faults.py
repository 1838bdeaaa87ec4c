"""Measure what faulty sensors cost, and what the checks of the readings cost when there is no fault.

    python benchmarks/sensor_faults.py [spikes] [outages] [clean] [--seeds 200:203] [--controllers economic,pi]

    spikes     one bad sample of each sensor, with values from the nearly right to the absurd, at random times
    outages    each sensor lost, stuck and reading zero for 60 s, from a random time on
    clean      the `hard` suite with the checks and without them

The first two run `motorway` under realistic conditions, unless options say otherwise. Each run is compared with the
same run without the fault. Everything runs in this process, with rti and without a bound.
"""

import argparse
import contextlib
import dataclasses
import statistics
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from special_cases import HARD, HUGE, cases_of, tuned

from nmpc_orc.loading.controller_files import load_controller
from nmpc_orc.loop.closed_loop import make_loop
from nmpc_orc.loop.driver import Driver
from nmpc_orc.loop.scores import loop_scores
from nmpc_orc.optimal.case import Case
from nmpc_orc.plant.signals import Signal
from nmpc_orc.report.faults import fault_text
from nmpc_orc.results.records import Run
from nmpc_orc.scenarios.conditions import LOST, STUCK, SensorFault
from nmpc_orc.scenarios.trajectory import Trajectory
from nmpc_orc.studies.setup.definitions import Definitions
from nmpc_orc.studies.setup.options import Options

SAMPLE_S = 2.0
OUTAGE_S = 60.0
ABSURD = (0.0, -1e30, 1e30)
OFFSETS_K = (-190, -60, -12, -4, 4, 12, 60, 190)
FACTORS = (0.3, 0.7, 0.9, 0.96, 1.04, 1.1, 1.5, 2.5)
"""The wrong values of a spike: absurd ones, and offsets on a temperature or factors on any other reading."""
CHECKS_OFF = {
    "exhaust_history": {"suspect_samples": 0},
    "estimation.reading_checks": {"stuck_repeats": HUGE, "step_time_s": 1 / HUGE},
    "estimation.innovation_checks": {
        "gate": HUGE,
        "least_flow_step": HUGE,
        "least_temperature_step_K": HUGE,
        "contradicting_innovation": HUGE,
    },
}


class Comparison(NamedTuple):
    """A run with a fault, and the same run without it."""

    fault: SensorFault
    faulty: Run
    clean: Run

    @property
    def label(self) -> str:
        run, fault = self.faulty, self.fault
        return f"{run.controller}, seed {run.seed}, {fault_text(fault)} at {fault.start_s:g} s"

    @property
    def change_percent(self) -> float:
        return percent_change(self.clean, self.faulty)


def run_with_trajectory(case: Case, controller: str) -> tuple[Run, Trajectory]:
    spec = load_controller(controller)
    spec = spec.with_values({"solver": "rti"} if spec.accepts("solver") else {})
    loop = make_loop(case, SAMPLE_S)
    Driver(spec, loop, lambda *_: None).drive()
    trajectory = loop.trajectory()
    return Run(case.scenario.name, controller, seed=case.seed, **loop_scores(loop, trajectory)), trajectory


def run(case: Case, controller: str) -> Run:
    return run_with_trajectory(case, controller)[0]


def percent_change(before: Run, after: Run) -> float:
    return 100 * (after.net_power_W / before.net_power_W - 1)


def with_fault(case: Case, fault: SensorFault) -> Case:
    return dataclasses.replace(case, conditions=dataclasses.replace(case.conditions, faults=(fault,)))


def random_sample_s(clean: Trajectory, rng: np.random.Generator) -> float:
    """Return the time of a sample after which an outage and its consequences fit into the scenario."""
    return SAMPLE_S * int(rng.integers(max(clean["time_s"][-1] - 2 * OUTAGE_S, SAMPLE_S) / SAMPLE_S))


def spikes(signal: Signal, clean: Trajectory, rng: np.random.Generator) -> Iterator[SensorFault]:
    """Yield a fault of one sample for each wrong value. The true values are those of the clean run."""
    for error in OFFSETS_K if signal.unit == "K" else FACTORS:
        time_s = random_sample_s(clean, rng)
        true = float(np.interp(time_s, clean["time_s"], clean[signal.name]))
        value = true + error if signal.unit == "K" else true * error
        yield SensorFault(signal.stem, time_s, time_s + SAMPLE_S, value)
    for value in ABSURD:
        time_s = random_sample_s(clean, rng)
        yield SensorFault(signal.stem, time_s, time_s + SAMPLE_S, value)


def outages(signal: Signal, clean: Trajectory, rng: np.random.Generator) -> Iterator[SensorFault]:
    for reads in (LOST, STUCK, 0.0):
        time_s = random_sample_s(clean, rng)
        yield SensorFault(signal.stem, time_s, time_s + OUTAGE_S, reads)


def compared(cases: Sequence[Case], controllers: Sequence[str], faults_of: Callable) -> Iterator[Comparison]:
    """Run each controller on each case, without a fault and with each of those that `faults_of` yields for a sensor."""
    for case in cases:
        rng = np.random.default_rng(case.seed)
        # A fault that comes too late still makes the run use its sensors, also under ideal conditions.
        never = SensorFault("pressure", case.scenario.duration_s + 1, case.scenario.duration_s + 2, LOST)
        for controller in controllers:
            clean, trajectory = run_with_trajectory(with_fault(case, never), controller)
            for signal in case.model.layout.sensed:
                for fault in faults_of(signal, trajectory, rng):
                    yield Comparison(fault, run(with_fault(case, fault), controller), clean)


def print_by_sensor(comparisons: Iterator[Comparison]) -> None:
    """Print a line for each sensor, and one for each run that its fault made infeasible."""
    by_sensor = defaultdict(list)
    for comparison in comparisons:
        by_sensor[comparison.fault.sensor].append(comparison)
        _, faulty, clean = comparison
        if clean.feasible and not faulty.feasible:
            print(f"{comparison.label}: {faulty.message}", flush=True)
    print(f"{'Sensor':28} Runs  Feasible  Without the fault  Blind  Largest change of net power")
    for sensor, group in by_sensor.items():
        worst = max(group, key=lambda comparison: abs(comparison.change_percent))
        print(
            f"{sensor:28} {len(group):4} {sum(item.faulty.feasible for item in group):9} "
            f"{sum(item.clean.feasible for item in group):18} {sum(item.faulty.blind_s > 0 for item in group):6}  "
            f"{worst.change_percent:+.2f} % ({worst.label})"
        )


def print_clean(seeds: range) -> None:
    """Run the `hard` suite with the checks, and with all but that of the range switched off."""
    pairs = [(case, controller) for case in cases_of("hard", seeds) for controller in HARD["controllers"]]
    checked = [run(*pair) for pair in pairs]
    with contextlib.ExitStack() as stack:
        for module, values in CHECKS_OFF.items():
            stack.enter_context(tuned(module, values))
        unchecked = [run(*pair) for pair in pairs]
    changes = list(map(percent_change, unchecked, checked))
    readings = sum(len(case.model.layout.sensed) * case.scenario.duration_s / SAMPLE_S for case, _ in pairs)
    rejected = sum(result.rejected_readings for result in checked)
    feasible = [sum(result.feasible for result in results) for results in (checked, unchecked)]
    print(f"{len(pairs)} runs, of which {feasible[0]} are feasible, and {feasible[1]} without the checks")
    mean, largest = statistics.fmean(changes), max(changes, key=abs)
    print(f"Net power changes by {mean:+.4f} % on average, and by {largest:+.4f} % at most")
    print(f"{rejected} of {readings:.0f} readings are rejected, which is {100 * rejected / readings:.4f} %")


def main() -> None:
    """Run the parts that the command line names, or all."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", help="spikes, outages or clean")
    parser.add_argument(
        "--seeds", default="200:203", help="FIRST:END. The checks were developed on seeds below 200"
    )
    parser.add_argument("--controllers", default="economic,pi")
    parser.add_argument("--scenario", default="motorway")
    parser.add_argument("--plant")
    parser.add_argument("--conditions", default="realistic")
    parser.add_argument("--simulator")
    arguments = parser.parse_args()
    seeds = range(*map(int, arguments.seeds.split(":")))
    options = Options(plant=arguments.plant, conditions=arguments.conditions, simulator=arguments.simulator)
    cases = list(Definitions([arguments.scenario], [], options).cases(seeds))
    for part in arguments.parts or ["spikes", "outages", "clean"]:
        print(f"\n{part}")
        if part == "clean":
            print_clean(seeds)
        else:
            faults_of = {"spikes": spikes, "outages": outages}[part]
            print_by_sensor(compared(cases, arguments.controllers.split(","), faults_of))


if __name__ == "__main__":
    main()
