"""How fast a whole drive is scored, and how accurately it is simulated (docs/performance.md). Use an idle machine.

    python benchmarks/drive_speed.py PART... [--logs FOLDER] [--drive LOG] [--commit f12a814] [--turns N]

    run            `compare DRIVE -c pi --no-bound --jobs 1 --simulator finite-volume`, in turns with the earlier commit
    plan           the same with its plan, which is not in the cache. The earlier commit takes minutes a turn
    accuracy       the run's commands, replayed on the earlier commit's CVODES at a tight tolerance
    long-run       the time and the peak memory of the drive repeated ten times, against those of the drive
    long-plan      the same with the plan
    profile-run    where the time of `run` goes, with all its tasks in one process
    profile-plan   the same for `plan`

Compiled code is always in the cache. With --new-drive, nothing else that was computed for the drive is.
"""

import argparse
import collections
import contextlib
import os
import pickle
import signal
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from types import FrameType
from typing import Any
from unittest import mock

import numpy as np
from against_release import ROOT, Version, old_and_new, race
from performance import command
from real_logs import add_logs_option

import nmpc_orc
from nmpc_orc.execution.tasks import RunTask, Task
from nmpc_orc.loading.controller_files import load_controller
from nmpc_orc.plant.simulators.finite_volume.simulator import FiniteVolumeSimulator
from nmpc_orc.results.folder import Outcome
from nmpc_orc.studies.setup.definitions import Definitions
from nmpc_orc.studies.setup.options import Options

SIMULATOR = FiniteVolumeSimulator.name
REPEATS = 10
TIGHT_TOLERANCE = 1e-9
SAMPLING_PERIOD_S = 1e-3
LEAST_SHARE_SHOWN = 0.01
# This replays recorded calls of `advance`, each from the state that the one before has reached. The class of the
# actuators' motion has had two names.
REPLAY = """
import pickle, sys, time
from nmpc_orc.plant.files import load_plant
from nmpc_orc.plant.model import Model
from nmpc_orc.plant.simulators import integrator
from nmpc_orc.plant.simulators.finite_volume.simulator import FiniteVolumeSimulator
Motion = getattr(integrator, "ActuatorMotion", None) or integrator.Drive
plant, state, calls = pickle.load(open(sys.argv[1], "rb"))
options = {"tolerance": float(sys.argv[2])} if sys.argv[2:] else {}
simulator = FiniteVolumeSimulator(Model.of(load_plant(plant)), **options)
simulator.advance(state, Motion(*calls[0][1]), *calls[0][2:])
energy_J, started = 0.0, time.process_time()
for simulator.turbine_permitted, motion, *stretch in calls:
    segment = simulator.advance(state, Motion(*motion), *stretch)
    assert segment.trip is None, segment.trip
    state, energy_J = segment.states[-1], energy_J + segment.totals[-1, 0]
print(energy_J, time.process_time() - started)
"""


class DriveBenchmark:
    """The parts, for one drive and plant."""

    def __init__(self, given: argparse.Namespace, versions: list[Version]) -> None:
        self.drive = (given.drive or given.logs / "whtc.csv").resolve()
        self.plant = given.plant
        self.turns = given.turns
        self.versions = versions
        self.forgotten = ("plans", "bounds", "steady", "starts") if given.new_drive else ("plans",)

    def arguments(self, drive: Path, with_plan: bool) -> list[str]:
        always = ["compare", str(drive), "-c", "pi", "--jobs", "1", "--plant", self.plant]
        always += ["--simulator", SIMULATOR]  # The earlier commit does not choose it by itself.
        return always if with_plan else [*always, "--no-bound"]

    def warm_up(self, version: Version, with_plan: bool) -> None:
        """Fill the cache. The earlier commit's plan is cut short, since only its compiled code is wanted."""
        is_slow = with_plan and version is self.versions[0]
        version.timed(*self.arguments(self.drive, with_plan), *(["--time-limit", "30"] if is_slow else []))
        version.forget(*self.forgotten)

    def race(self, with_plan: bool) -> None:
        def measure(version: Version) -> dict[str, float]:
            version.forget(*self.forgotten)
            return version.timed(*self.arguments(self.drive, with_plan))[1]

        for version in self.versions:
            self.warm_up(version, with_plan)
        name = f"{self.drive.name} {'with' if with_plan else 'without'} its plan"
        race(name, self.versions, measure, self.turns or (1 if with_plan else 7))

    def accuracy(self) -> None:
        """Record a run of `pi`, and print the net power and the CPU time of its commands on each simulator."""
        calls, states = [], []
        advance = FiniteVolumeSimulator.advance

        def recording(simulator: FiniteVolumeSimulator, state: np.ndarray, motion: Any, *stretch: Any) -> Any:
            calls.append((simulator.turbine_permitted, tuple(motion), *stretch))
            states.append(state)
            return advance(simulator, state, motion, *stretch)

        options = Options(plant=self.plant, simulator=SIMULATOR)
        case = Definitions([self.drive], [], options).case(0)
        with mock.patch.object(FiniteVolumeSimulator, "advance", recording):
            RunTask(case, load_controller("pi")).run(lambda *_: None)
        old, new = self.versions
        sides = {"tight": (old, str(TIGHT_TOLERANCE)), "earlier commit": (old,), "now": (new,)}
        with tempfile.TemporaryDirectory() as folder:
            (file := Path(folder, "calls")).write_bytes(pickle.dumps((self.plant, states[0], calls)))
            found = {
                name: [float(word) for word in version.python("-c", REPLAY, str(file), *tolerance).split()]
                for name, (version, *tolerance) in sides.items()
            }
        for name, (energy_J, taken_s) in found.items():
            error = energy_J / found["tight"][0] - 1
            print(
                f"{name}: {energy_J / case.scenario.duration_s:.4f} W, off by {error:.1e} of the tight run's;",
                f"the simulator takes {taken_s:.2f} s",
            )

    def long(self, with_plan: bool) -> None:
        """Print the time and the peak memory of the drive, and of the drive repeated."""
        version = self.versions[1]
        self.warm_up(version, with_plan)
        with tempfile.TemporaryDirectory() as folder:
            times_s = []
            for drive in (self.drive, repeated(self.drive, Path(folder))):
                if not with_plan:  # Each drive then finds its own steady states in the cache.
                    version.timed(*self.arguments(drive, with_plan))
                    version.forget(*self.forgotten)
                document, taken_s, peak_MB = command(
                    *self.arguments(drive, with_plan), cache=str(version.cache)
                )
                times_s.append(taken_s)
                [run] = document["runs"]
                print(
                    f"{drive.name}: {taken_s:.1f} s, {peak_MB:.0f} MB; pi {run['status']}, {run['net_power_W']:.0f} W"
                )
                for plan in document.get("plans", {}).values():
                    print(f"  its plan: {plan['status']}, {plan['net_power_W']} W. {plan['message'] or ''}")
        print(f"{REPEATS} times as long a drive takes {times_s[1] / times_s[0]:.1f} times as long")

    def profile(self, with_plan: bool) -> None:
        """Print the CPU time of the comparison by source file. The imports at start-up are left out."""
        version = self.versions[1]
        self.warm_up(version, with_plan)
        with (
            tempfile.TemporaryDirectory() as out,
            mock.patch.dict(os.environ, NMPC_ORC_CACHE=str(version.cache)),
            mock.patch(
                "nmpc_orc.studies.session.open_pool", lambda *_: contextlib.nullcontext(ThisProcess())
            ),
            sampled_times() as times_s,
        ):
            nmpc_orc.compare(
                self.drive, "pi", plant=self.plant, simulator=SIMULATOR, bound=with_plan, out=out
            )
        total_s = times_s.total()
        print(f"{total_s:.2f} s of CPU time. Libraries and compiled code count for the file that calls them.")
        shown = [
            (name, taken_s)
            for name, taken_s in times_s.most_common()
            if taken_s >= LEAST_SHARE_SHOWN * total_s
        ]
        for name, taken_s in [*shown, ("all others", total_s - sum(dict(shown).values()))]:
            print(f"{100 * taken_s / total_s:5.1f} % {taken_s:7.2f} s  {name}")


def repeated(drive: Path, folder: Path) -> Path:
    """Write a log that has the drive's exhaust several times over."""
    scenario = Definitions([drive], [], Options(simulator=SIMULATOR)).case(0).scenario
    period_s = scenario.duration_s + scenario.time_s[1]
    time_s = np.concatenate([scenario.time_s + repeat * period_s for repeat in range(REPEATS)])
    rows = np.column_stack([time_s, *np.tile([scenario.mass_flow_kg_s, scenario.temperature_K], REPEATS)])
    path = folder / f"{drive.stem}-{REPEATS}-times.csv"
    header = "time_s,exhaust_mass_flow_kg_s,exhaust_temperature_K"
    np.savetxt(path, rows, "%.9g", ",", header=header, comments="")
    return path


class ThisProcess:
    """A pool that runs its tasks here, where the profiler sees them."""

    def map(self, tasks: Sequence[Task], _: object) -> Iterator[tuple[int, Outcome]]:
        return enumerate(task.run(lambda *_: None) for task in tasks)


@contextlib.contextmanager
def sampled_times() -> Iterator[collections.Counter]:
    """Add up the CPU time within the block, by the innermost file of the package that is not in `codegen`."""
    times_s: collections.Counter = collections.Counter()
    package = f"{ROOT / 'nmpc_orc'}{os.sep}"
    last_s = time.process_time()

    def owner(frame: FrameType | None) -> str:
        found = None
        while frame:
            file = frame.f_code.co_filename
            if file.startswith("<frozen importlib"):
                return "imports on first use"
            if not found and file.startswith(package) and "codegen" not in file:
                found = file.removeprefix(package)
            frame = frame.f_back
        return found or "outside the package"

    def sample(_: int, frame: FrameType | None) -> None:
        # Python handles a signal only after a call into C has returned, so the clock is read and not the count.
        nonlocal last_s
        taken_s, last_s = time.process_time() - last_s, time.process_time()
        times_s[owner(frame)] += taken_s

    signal.signal(signal.SIGPROF, sample)
    signal.setitimer(signal.ITIMER_PROF, SAMPLING_PERIOD_S, SAMPLING_PERIOD_S)
    try:
        yield times_s
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)


PARTS = {
    "run": lambda benchmark: benchmark.race(with_plan=False),
    "plan": lambda benchmark: benchmark.race(with_plan=True),
    "accuracy": DriveBenchmark.accuracy,
    "long-run": lambda benchmark: benchmark.long(with_plan=False),
    "long-plan": lambda benchmark: benchmark.long(with_plan=True),
    "profile-run": lambda benchmark: benchmark.profile(with_plan=False),
    "profile-plan": lambda benchmark: benchmark.profile(with_plan=True),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="+", choices=PARTS, metavar="PART")
    add_logs_option(parser)
    parser.add_argument("--drive", type=Path, help="an exhaust log; by default whtc.csv among the real logs")
    parser.add_argument("--plant", default="ethanol")
    parser.add_argument("--commit", default="f12a814")
    parser.add_argument("--turns", type=int, help="by default 7 for run, and 1 for plan")
    parser.add_argument("--new-drive", action="store_true")
    arguments = parser.parse_args()
    if not (arguments.drive or arguments.logs):
        parser.error("give --drive or --logs, or set NMPC_ORC_LOGS.")
    with old_and_new(arguments.commit) as both:
        for part in arguments.parts:
            PARTS[part](DriveBenchmark(arguments, both))
