"""Check that this checkout gives the scores of an earlier commit, on every built-in scenario.

    python benchmarks/same_scores.py [--commit f12a814] [--keep DIR] [--quick] [LOG ...]

Both versions run `compare` on each built-in scenario and on each log that is named. The script prints the largest
relative change of net power in each study, and exits with 1 if one exceeds 1e-6 or if a simulator has changed.
With --keep, the earlier commit's results are stored in DIR and reused by the next call.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

ROOT = Path(__file__).parents[1]
TOLERANCE = 1e-6
QUICK = ("power-limit", "lively-realistic", "hot-climb", "hot-climb-realistic", "cold-start-realistic")


def studies(logs: list[str]) -> Iterator[tuple[str, list[str]]]:
    """The name of each study, and its arguments for `compare`."""
    controllers = [f"-c{path.stem}" for path in sorted((ROOT / "controllers").glob("*.toml"))]
    for path in sorted((ROOT / "scenarios").glob("*.toml")):
        yield path.stem, [path.stem, "--solver=rti", *controllers]
    for scenario in ("lively", "hot-climb", "cold-start"):
        yield f"{scenario}-realistic", [scenario, "--solver=rti", "--conditions=realistic", "--no-bound"]
    for scenario in ("power-limit", "cooling-limit"):
        yield f"{scenario}-preview", [scenario, "--solver=rti", "--preview=perfect"]
        yield f"{scenario}-do-mpc", [scenario, "--solver=do-mpc", "-cmsh", "-cfsh", "-ceconomic"]
    for log in map(Path, logs):
        yield log.stem, [str(log.resolve()), "--solver=rti"]


def scores(tree: Path, arguments: list[str], folder: Path) -> tuple[str, dict[str, float | None]]:
    """The simulator that a version chose, and the net power of each run, bound and plan."""
    if not (folder / "results.json").exists():
        folder.parent.mkdir(parents=True, exist_ok=True)
        subprocess.run(
            [sys.executable, "-m", "nmpc_orc", "compare", *arguments, "--out", str(folder), "--overwrite"],
            cwd=folder.parent,
            env=os.environ | {"PYTHONPATH": str(tree)},
            capture_output=True,
            check=True,
        )
    results = json.loads((folder / "results.json").read_text())
    [scenario] = results["settings"]["scenarios"].values()
    scored = {run["controller"]: run for run in results["runs"]}
    scored |= {"the bound": results["bound"]} if results["bound"] else {}
    scored |= {f"the plan of {name}": plan for name, plan in results["plans"].items()}
    return scenario["simulator"], {name: entry["net_power_W"] for name, entry in scored.items()}


def relative_change(before_W: float | None, now_W: float | None) -> float:
    if before_W is None or now_W is None:
        return 0.0 if before_W == now_W else float("inf")
    return abs(now_W - before_W) / max(abs(before_W), 1.0)


def main(commit: str, kept: Path, scratch: Path, chosen: list[tuple[str, list[str]]]) -> bool:
    """Print a line for each study, and return whether all scores are the same."""
    archive = scratch / "earlier.tar"
    subprocess.run(["git", "archive", "-o", str(archive), commit], cwd=ROOT, check=True)
    shutil.unpack_archive(archive, scratch / "earlier")
    all_same = True
    for name, arguments in chosen:
        simulator_before, before_W = scores(scratch / "earlier", arguments, kept / commit / name)
        simulator, now_W = scores(ROOT, arguments, scratch / "now" / name)
        changes = {key: relative_change(power_W, now_W.get(key)) for key, power_W in before_W.items()}
        changed = [
            f"{key} from {before_W[key]} to {now_W.get(key)} W"
            for key, change in changes.items()
            if change > TOLERANCE
        ]
        if simulator != simulator_before:
            changed.append(f"the simulator from {simulator_before} to {simulator}")
        all_same &= not changed
        summary = f"{name}: {len(changes)} scores, of which the largest change is {max(changes.values()):.1e}"
        print(summary, *changed, sep="\n  changed: ", flush=True)
    return all_same


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("logs", nargs="*")
    parser.add_argument("--commit", default="f12a814")
    parser.add_argument("--keep", type=Path)
    parser.add_argument("--quick", action="store_true", help="Run only five short studies.")
    given = parser.parse_args()
    selected = [study for study in studies(given.logs) if not given.quick or study[0] in QUICK]
    with tempfile.TemporaryDirectory() as folder:
        kept = (given.keep or Path(folder)).resolve()
        sys.exit(0 if main(given.commit, kept, Path(folder), selected) else 1)
