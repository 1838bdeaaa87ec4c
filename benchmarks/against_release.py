"""This checkout against an earlier commit, taking turns (docs/performance.md). Use an otherwise idle machine.

python benchmarks/against_release.py [cold] [warm] [gym] [reproduce] [--commit 8d381f9]
"""

import argparse
import compileall
import contextlib
import json
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

ROOT = Path(__file__).parents[1]
COMPARE = "compare", "power-limit", "--solver", "rti"
# A PI on superheat with noise on every action, so that no episode trips and the plant never rests.
EPISODES = """
import sys, time, numpy as np, nmpc_orc
env, rng, steps = nmpc_orc.make_env("motorway", conditions=sys.argv[1]), np.random.default_rng(0), 0
env.reset(seed=0), env.step(np.zeros(3))
started = time.perf_counter()
for seed in range(4):
    seen, _ = env.reset(seed=seed)
    action, before, done = seen[5:8].copy(), seen[1], False
    while not done:
        action[0], before = np.clip(action[0] + 0.02 * (seen[1] - 1) + 0.6 * (seen[1] - before), -1, 1), seen[1]
        seen, _, tripped, ended, _ = env.step(np.clip(action + 0.02 * rng.standard_normal(3), -1, 1))
        done, steps = tripped or ended, steps + 1
print((time.perf_counter() - started) / steps)
"""


class Version:
    """A tree of the package, run in processes of its own and with its own cache."""

    def __init__(self, tree: Path, scratch: Path) -> None:
        compileall.compile_dir(tree / "nmpc_orc", quiet=1)  # as pip does
        self._scratch, self.cache = scratch, Path(tempfile.mkdtemp(dir=scratch))
        self._environment = os.environ | {"PYTHONPATH": str(tree), "NMPC_ORC_CACHE": str(self.cache)}

    def python(self, *arguments: str) -> str:
        call = [sys.executable, *arguments]
        return subprocess.run(
            call, cwd=self._scratch, env=self._environment, capture_output=True, check=True, text=True
        ).stdout

    def timed(self, *arguments: str) -> tuple[dict, dict[str, float]]:
        """Run a command. Return its result document, and its wall time and the CPU time of all its processes."""
        out = tempfile.mkdtemp(dir=self._scratch)
        before = os.times()
        self.python("-m", "nmpc_orc", *arguments, "--out", out)
        *_, user_s, system_s, wall_s = np.subtract(os.times(), before)
        document = json.loads(Path(out, "results.json").read_text())
        shutil.rmtree(out)
        return document, {"command in s": wall_s, "CPU time in s": user_s + system_s}

    def forget(self, *kinds: str) -> None:
        """Delete these kinds of entries from the cache."""
        for kind in kinds:
            shutil.rmtree(self.cache / kind, ignore_errors=True)

    def command(self, *arguments: str) -> dict[str, float]:
        document, times = self.timed(*arguments)
        runs = document["runs"]
        [step_s] = [run["step_time_s"]["median"] for run in runs if run["controller"] == "economic"]
        return {"command in s": times["command in s"], "step in ms": 1e3 * step_s}

    def episodes(self, conditions: str) -> dict[str, float]:
        return {"step in ms": 1e3 * float(self.python("-c", EPISODES, conditions))}

    def cold(self) -> dict[str, float]:
        shutil.rmtree(self.cache)
        return {"command in s": self.command(*COMPARE)["command in s"]}

    def reproduce(self, *options: str) -> dict[str, float]:
        """With compiled code in the cache, and no optimum."""
        self.forget("bounds")
        return {"command in s": self.command("reproduce", *options)["command in s"]}


@contextlib.contextmanager
def old_and_new(commit: str) -> Iterator[list[Version]]:
    """Yield that commit and this checkout, each with an empty cache."""
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["git", "archive", "-o", f"{folder}/old.tar", commit], cwd=ROOT, check=True)
        shutil.unpack_archive(f"{folder}/old.tar", f"{folder}/old")
        yield [Version(tree, Path(folder)) for tree in (Path(folder, "old"), ROOT)]


def race(
    name: str, versions: list[Version], measure: Callable[[Version], dict[str, float]], turns: int
) -> None:
    rounds = [[measure(version) for version in versions] for _ in range(turns)]
    for key in rounds[0][0]:
        old, new = np.transpose([[measured[key] for measured in pair] for pair in rounds])
        ratios = old / new
        print(
            f"{name}, {key}: {np.median(old):.3g} against {np.median(new):.3g} now;",
            f"{np.median(ratios):.2f}x ({ratios.min():.2f} to {ratios.max():.2f})",
            flush=True,
        )


def main(parts: list[str], versions: list[Version]) -> None:
    """Run the races of the chosen parts."""
    if "cold" in parts:
        race("first compare", versions, Version.cold, 3)
    for conditions in ("ideal", "realistic") if {"warm", "gym"} & set(parts) else ():
        arguments = *COMPARE, "--conditions", conditions
        for version in versions:
            version.command(*arguments)
        if "warm" in parts:
            race(
                f"warm compare, {conditions}",
                versions,
                lambda version, given=arguments: version.command(*given),
                9,
            )
        if "gym" in parts:
            race(
                f"Gymnasium, {conditions}",
                versions,
                lambda version, given=conditions: version.episodes(given),
                9,
            )
    if "reproduce" in parts:
        race("reproduce", versions, Version.reproduce, 1)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", default=["cold", "warm", "gym", "reproduce"])
    parser.add_argument("--commit", default="8d381f9")
    given = parser.parse_args()
    with old_and_new(given.commit) as both:
        main(given.parts, both)
