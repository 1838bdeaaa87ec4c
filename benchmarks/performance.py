"""The figures of docs/performance.md: ratios measured side by side in one run. Use an otherwise idle machine.

python benchmarks/performance.py [compare] [steps] [defaults] [scaling] [jobs] [--logs FOLDER]
"""

import argparse
import contextlib
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
from real_logs import add_logs_option, three_scenarios

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from nmpc_orc.controllers.nmpc.dompc_backend import DoMpcBackend
from nmpc_orc.controllers.nmpc.policies import Economic
from nmpc_orc.controllers.nmpc.running import NmpcController
from nmpc_orc.loading.controller_files import load_controller
from nmpc_orc.loop.closed_loop import make_loop
from nmpc_orc.studies.setup.definitions import Definitions
from nmpc_orc.studies.setup.options import Options


def command(*arguments: object, cache: str | None = None) -> tuple[dict, float, float]:
    """The result document, the wall time, and the peak memory of all processes together in MB."""
    environment = os.environ | ({"NMPC_ORC_CACHE": cache} if cache else {})
    with tempfile.TemporaryDirectory() as out:
        call = [sys.executable, "-m", "nmpc_orc", *map(str, arguments), "--out", out]
        started, peak = time.perf_counter(), 0
        process = psutil.Popen(call, env=environment, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        while process.poll() is None:
            with contextlib.suppress(psutil.Error):
                peak = max(
                    peak, sum(member.memory_info().rss for member in (process, *process.children(True)))
                )
            with contextlib.suppress(psutil.TimeoutExpired):
                process.wait(0.25)
        elapsed = time.perf_counter() - started
        return json.loads((Path(out) / "results.json").read_text()), elapsed, peak / 1e6


def compare() -> None:
    with tempfile.TemporaryDirectory() as cache:
        _, cold_s, peak_MB = command("compare", "power-limit", "--solver", "rti", cache=cache)
        warm_s = min(command("compare", "power-limit", "--solver", "rti", cache=cache)[1] for _ in range(3))
        _, slow_s, slow_MB = command("compare", "power-limit", cache=cache)
    print(
        f"compare power-limit with rti: {cold_s:.1f} s and {peak_MB:.0f} MB with an empty cache, then {warm_s:.1f} s"
    )
    print(f"with do-mpc: {slow_s:.0f} s and {slow_MB:.0f} MB")


def timed_steps(
    controllers: list, duration_s: float | None, scenario: str | Path = "motorway"
) -> tuple[np.ndarray, float]:
    """Each controller's step times, taken in turns so that the machine's moods cancel; and the total time."""
    overrides = {"duration_s": duration_s} if duration_s else {}
    [case] = Definitions([scenario], [], Options(overrides=overrides)).cases([0])
    started, loops, times = time.perf_counter(), [make_loop(case, 2.0) for _ in controllers], []
    for controller, loop in zip(controllers, loops, strict=True):
        controller.reset(loop.context)
    while not loops[0].done:
        for controller, loop in zip(controllers, loops, strict=True):
            seen, before = loop.observe(), time.perf_counter()
            inputs = controller.step(seen)
            times.append(time.perf_counter() - before)
            loop.step(np.array(inputs))
    assert not any(loop.playback.trip for loop in loops)
    return np.reshape(times, (-1, len(controllers))).T, time.perf_counter() - started


def economic(**values: object) -> NmpcController:
    return load_controller("economic").with_values(values).build()


class Untuned(Economic):
    def make_backend(self, branches: object = ()) -> DoMpcBackend:
        return DoMpcBackend(self.context.model, self.horizon, tuned=False)


def steps(scenarios: list) -> None:
    print()
    ratios = []
    for scenario in scenarios:
        times = timed_steps([economic(), economic(solver="rti")], None, scenario)[0]
        (slow, fast), (slow_p99, fast_p99) = 1e3 * np.percentile(times, [50, 99], axis=1)
        print(
            f"{Path(scenario).name}: {slow:.0f}/{fast:.2f} ms = {slow / fast:.0f}x; p99 {slow_p99 / fast_p99:.0f}x"
        )
        ratios.append(slow / fast)
    print(f"geometric mean: {np.exp(np.mean(np.log(ratios))):.0f}x")


def defaults() -> None:
    ours, theirs = np.median(
        timed_steps([economic(), NmpcController(Untuned, economic().parameters)], 200)[0], axis=1
    )
    print(
        f"\ndo-mpc's default settings {1e3 * theirs:.0f} ms, ours {1e3 * ours:.0f} ms: {theirs / ours:.1f}x"
    )


def scaling() -> None:
    print()
    for solver, duration_s in (("rti", 500), ("do-mpc", 60)):
        grids = ((30, 1), (120, 1), (120, 1.25))
        controllers = [
            economic(solver=solver, horizon_s=horizon, grid_growth=growth) for horizon, growth in grids
        ]
        short, long, growing = np.median(timed_steps(controllers, duration_s)[0], axis=1)
        print(
            f"{solver}, horizon x 4: {long / short:.1f}x the step time; {growing / short:.1f}x on a growing grid"
        )
    for solver, duration_s, repeats in (("rti", 500, 3), ("do-mpc", 100, 1)):
        short, long = (
            min(
                (timed_steps([economic(solver=solver)], length, "steady") for _ in range(repeats)),
                key=lambda r: r[1],
            )
            for length in (duration_s, 10 * duration_s)
        )
        tenths = np.median(np.array_split(long[0][0], 10), axis=1)
        print(
            f"{solver}, length x 10: {long[1] / short[1]:.1f}x the time;",
            f"late steps {tenths[-1] / tenths[1]:.2f}x early ones",
        )


def jobs() -> None:
    with tempfile.TemporaryDirectory() as folder:

        def run(seeds: int, count: int) -> tuple[dict, float, float]:
            suite = Path(folder) / "suite.toml"
            suite.write_text(f'scenarios = ["motorway"]\nsolver = "rti"\nseeds = {list(range(seeds))}')
            return command("benchmark", suite, "--no-bound", "--jobs", count)

        # The best of three, in turns: a shared machine's speed drifts by more than is being measured.
        ones, twos = zip(*((run(12, 1), run(12, 2)) for _ in range(3)), strict=True)
        few_MB = run(2, 2)[2]
    (serial, one_s, _), (parallel, two_s, many_MB) = (
        min(runs, key=lambda result: result[1]) for runs in (ones, twos)
    )
    same = [run["net_power_W"] for run in serial["runs"]] == [run["net_power_W"] for run in parallel["runs"]]
    print(f"\n48 runs: 1 job {one_s:.0f} s, 2 jobs {two_s:.0f} s: {one_s / two_s:.2f}x; same scores: {same}")
    print(f"peak memory: 8 runs {few_MB:.0f} MB, 48 runs {many_MB:.0f} MB")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["compare", "steps", "defaults", "scaling", "jobs"])
    add_logs_option(parser)
    arguments = parser.parse_args()
    parts = {
        "compare": compare,
        "steps": lambda: steps(three_scenarios(arguments.logs)),
        "defaults": defaults,
        "scaling": scaling,
        "jobs": jobs,
    }
    for part in arguments.parts:
        parts[part]()
