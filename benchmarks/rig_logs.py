"""How rig logs are read: a folder of faulty ones, random re-saves, and the growth of time and memory with length.

    python benchmarks/rig_logs.py FOLDER [files] [resaved] [length] [jobs] [release] [--commit COMMIT]

FOLDER holds edits of docs/example-rig.csv under the names in `CASES`, with their clean originals, and `fitted.toml`,
the fit of `clean.csv`. A case whose file is missing is skipped.

    files      Each faulty log against its clean original, or against the refusal that it should get.
    resaved    The tests' property on 2000 further seeds.
    length     The CPU time and the peak memory of reading a log, and one that is ten times as long.
    jobs       The wall-clock time of a fit on one core and on all. It needs a quiet machine.
    release    The clean logs, and any further ones in NMPC_ORC_LOGS or --also, against an earlier commit.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas

import nmpc_orc

ROOT = Path(__file__).parents[1]
NOZZLE = "turbine.nozzle_area_m2"
POWER_TOLERANCE = 1e-3
"""A simulation's net power is right within this share of the clean log's. A bridged gap cannot be exact."""
NOZZLE_TOLERANCE = 5e-3
"""A fitted nozzle is right within this share of the clean log's, which is half its interval's half-width."""


class Case(NamedTuple):
    command: str
    file: str
    right: str | float
    """The clean log that gives the right result, a net power in W, or for `inspect` the exhaust's column."""
    says: str = ""
    """A text that a note or the refusal must have."""
    options: dict[str, Any] | None = None
    """The options that the refusal asks for, if one is expected."""
    plant: str = "fitted.toml"


CASES = (
    Case("fit", "gauge", "clean", "gauge pressure"),
    Case("fit", "gauge-turbine", "clean-turbine", "gauge pressure"),
    Case("fit", "other-names", "clean"),
    Case("simulate", "ambient-pressure", "clean-100s"),
    Case("inspect", "loose-name", "T5 [C]"),
    Case("simulate", "cooled-start", 4587, plant="ethanol-cooled"),
    Case("simulate", "pump-stop-negative", "pump-stop-zero", "set to 0"),
    Case("simulate", "valve-feedback", "clean-100s", "set to 100"),
    Case("fit", "start-stop-noisy", "clean", "set to 0"),
    Case("simulate", "pump-channel-dies", "clean-100s", "--end 19", {"log_options": {"end_s": 19}}),
    Case("fit", "points-empty-pump", "points-clean", "left out"),
    Case("simulate", "power-code", "clean-100s", "Error codes"),
    Case("simulate", "speed-code", "clean-100s", "Error codes"),
    Case("simulate", "open-thermocouple-long", "clean-100s", "Error codes"),
    Case("fit", "stuck-thermocouple", "clean", "stuck"),
    Case("fit", "points-lunch-break", "points-clean", "steady point"),
    Case("fit", "points-two-days", "points-clean", "steady point"),
    Case("simulate", "speed-hz", "clean-100s"),
    Case(
        "simulate", "fan-rpm", 0, "fan_speed=rpm/3000", {"units": {"fan_speed": "rpm/2400"}}, "ethanol-cooled"
    ),
    Case("fit", "valve-inverted", "clean", "bypass_valve=inverted", {"units": {"bypass_valve": "inverted"}}),
)
CLEAN = (
    ("fit", "clean"),
    ("fit", "points-clean"),
    ("fit", "clean-turbine"),
    ("simulate", "clean-100s"),
    ("simulate", "pump-stop-zero"),
)


def outcome(folder: Path, case: Case, file: str, **options: Any) -> tuple[Any, str]:
    """Return the figure by which a case is judged, and all notes."""
    path = folder / f"{file}.csv"
    if case.command == "inspect":
        return nmpc_orc.inspect(path).reading.column_of("exhaust_temperature_K").strip("'"), ""
    if case.command == "fit":
        results = nmpc_orc.fit(path, jobs=1, **options)
        nozzle = results.fit.parameters[NOZZLE]
        return (nozzle.value if nozzle.identifiable else np.nan), " ".join(results.notes)
    plant = folder / case.plant if case.plant.endswith(".toml") else case.plant
    results = nmpc_orc.simulate(path, plant=plant, **options)
    return results.simulation.net_power_W, " ".join(results.notes)


def files(folder: Path, _: argparse.Namespace) -> None:
    """Print each case's figure beside the right one."""
    from nmpc_orc.support import terms

    terms.on_command_line = True
    references: dict[str, Any] = {}
    for case in (case for case in CASES if (folder / f"{case.file}.csv").exists()):
        was_refused = False
        try:
            found, text = outcome(folder, case, case.file)
        except nmpc_orc.InputError as error:
            was_refused, text = True, str(error)
            found = outcome(folder, case, case.file, **case.options)[0] if case.options else np.nan
        right = case.right
        if case.command != "inspect" and isinstance(right, str):
            window = {key: value for key, value in (case.options or {}).items() if key == "log_options"}
            key = f"{right} {window}"
            right = references[key] = references.get(key) or outcome(folder, case, right, **window)[0]
        if case.command == "inspect":
            is_right, figures = found == right, found
        else:
            tolerance = NOZZLE_TOLERANCE if case.command == "fit" else POWER_TOLERANCE
            is_right = abs(found / right - 1) < tolerance if right else np.isfinite(found)
            figures = f"{found:.5g}" + (
                f" against {right:.5g}" if right else ", with no clean log to compare"
            )
        is_right &= case.says in text and was_refused == bool(case.options)
        how = "refused, and with its option " if was_refused else ""
        print(
            f"{'right' if is_right else 'WRONG'}  {case.command:8} {case.file:24} {how}{figures}", flush=True
        )


def resaved(*_: object) -> None:
    test = ROOT / "tests" / "logs" / "test_rig_log_round_trip.py"
    subprocess.run([sys.executable, "-m", "pytest", "-q", "-m", "study", test], cwd=ROOT, check=False)


def length(*_: object) -> None:
    """Print the ratios for the example's rows repeated, with a code, a gap, an offset and a stuck sensor in each."""
    from nmpc_orc.logs.options import LogOptions
    from nmpc_orc.logs.reader import read_log
    from nmpc_orc.logs.sources import open_log
    from nmpc_orc.plant.files import load_plant
    from nmpc_orc.plant.model import Model
    from nmpc_orc.scenarios.rig_log import read_log_or_points

    model = Model.of(load_plant())
    options = LogOptions()
    readers: dict[str, Callable[[Path], object]] = {
        "as a rig's log": lambda path: read_log_or_points(*open_log(path, options), model, options, {}, {}),
        "as an exhaust log": read_log,
    }
    block = pandas.read_csv(ROOT / "docs" / "example-rig.csv").astype(float)
    block.loc[50:52, "Turbine power [kW]"] = -9999
    block.loc[220:240, "Bypass valve [%]"] = np.nan
    block.loc[100:110, "Bypass valve [%]"] = 100.3
    block.loc[150:200, "Outlet temperature [°C]"] = 186.19
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, f"{repeats}.csv") for repeats in (25, 250)]
        for path in paths:
            rows = pandas.concat([block] * int(path.stem), ignore_index=True)
            rows.assign(**{"Time [s]": rows.index}).to_csv(path, index=False)
        for name, read in readers.items():
            read(paths[0])
            (short_s, short_B), (long_s, long_B) = (_cost(read, path) for path in paths)
            print(
                f"{len(rows) // 10} and {len(rows)} rows {name}: {short_s:.2f} and {long_s:.2f} s, which is "
                f"{long_s / short_s:.1f} times; {short_B / 1e6:.1f} and {long_B / 1e6:.1f} MB, "
                f"which is {long_B / short_B:.1f} times"
            )


def _cost(read: Callable[[Path], object], path: Path) -> tuple[float, int]:
    """Return the least CPU time of three readings, and the peak of the memory that one allocates."""
    times_s = []
    for _ in range(3):
        start_s = time.process_time()
        read(path)
        times_s.append(time.process_time() - start_s)
    tracemalloc.start()
    read(path)
    _, peak_B = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return min(times_s), peak_B


def jobs(*_: object) -> None:
    """Print the times for one stretch, and for two."""
    examples = [ROOT / "docs" / f"example-{name}.csv" for name in ("rig", "check")]
    nmpc_orc.fit(examples, free=NOZZLE)
    for logs in examples[:1], examples:
        times_s = []
        for count in 1, None:
            start_s, start_cpu_s = time.perf_counter(), time.process_time()
            nmpc_orc.fit(logs, jobs=count)
            times_s.append(time.perf_counter() - start_s)
        busy = (time.process_time() - start_cpu_s) / times_s[1]
        print(
            f"{len(logs)} of the example's logs: {times_s[0]:.1f} s on one core, "
            f"and {times_s[1]:.1f} s on all, with {busy:.2f} busy"
        )


_FIGURES = """
import json, sys, nmpc_orc
found = {}
for command, path, options in json.loads(sys.argv[1]):
    try:
        result = getattr(nmpc_orc, command)(path, **options)
    except nmpc_orc.InputError:
        found[path] = {"refused": 1}
        continue
    if command == "inspect":
        log = result.log
        signals = "time_s", "mass_flow_kg_s", "temperature_K"
        found[path] = {name: float((getattr(log, name) ** 2).sum()) for name in signals}
        found[path]["notes"] = len(log.notes)
    elif command == "simulate":
        found[path] = {"net_power_W": result.simulation.net_power_W, **result.simulation.errors}
    else:
        found[path] = {key: item.value for key, item in result.fit.parameters.items()}
        found[path] |= {f"{key} is known": item.identifiable for key, item in result.fit.parameters.items()}
print(json.dumps(found))
"""


def release(folder: Path, arguments: argparse.Namespace) -> None:
    """Print, for each log, the largest relative difference of any figure from the earlier commit's."""
    plant = {"plant": str(folder / "fitted.toml")}
    jobs = [
        (command, str(folder / f"{name}.csv"), plant if command == "simulate" else {})
        for command, name in CLEAN
    ]
    if real_logs := os.environ.get("NMPC_ORC_LOGS"):
        jobs += [("inspect", str(path), {}) for path in sorted(Path(real_logs).resolve().glob("*.csv"))]
    for entry in arguments.also:
        path, _, fluid = entry.partition("=")
        jobs.append(("fit", str(Path(path).resolve()), {"overrides": {"fluid": fluid}} if fluid else {}))
    with tempfile.TemporaryDirectory() as earlier:
        archive = subprocess.run(
            ["git", "archive", arguments.commit], cwd=ROOT, capture_output=True, check=True
        )
        subprocess.run(["tar", "-x", "-C", earlier], input=archive.stdout, check=True)
        before, now = (
            json.loads(subprocess.check_output([sys.executable, "-c", _FIGURES, json.dumps(jobs)], cwd=tree))
            for tree in (earlier, ROOT)
        )
    for path, figures in before.items():
        differences = {
            key: abs(now[path].get(key, np.inf) - value) / (abs(value) or 1) for key, value in figures.items()
        }
        labels = [differences.pop(key) for key in list(differences) if key.endswith("is known")]
        print(
            f"{Path(path).name:32} differs by {max(differences.values()):.2g}; labels changed: {sum(labels):g}"
        )


def main() -> None:
    parts = {part.__name__: part for part in (files, resaved, length, jobs, release)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("parts", nargs="*", help=", ".join(parts))
    parser.add_argument("--commit", default="f12a814")
    parser.add_argument(
        "--also", action="append", default=[], metavar="FILE[=FLUID]", help="A further file to fit."
    )
    arguments = parser.parse_args()
    for name in arguments.parts or parts:
        print(f"\n{name}", flush=True)
        parts[name](arguments.folder.resolve(), arguments)


if __name__ == "__main__":
    main()
