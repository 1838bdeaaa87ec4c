"""Measure the figures of docs/export.md: the exported controllers on a Cortex-M7, and their scores in closed loop.

python benchmarks/exported_controller.py sizes                     needs make, arm-none-eabi-gcc and qemu-system-arm
python benchmarks/exported_controller.py scores [--logs FOLDER]    needs the extra `fmu`
"""

import argparse
import functools
import itertools
import re
import subprocess
import tempfile
from pathlib import Path

from real_logs import add_logs_option

import nmpc_orc

CORTEX_M7 = "-mcpu=cortex-m7 -mthumb -mfpu=fpv5-d16 -mfloat-abi=hard"
STRICT = "-std=c99 -Os -Wall -Wextra -pedantic -Werror"
SETTING = {"conditions": "realistic", "seed": 100}


def deepest_stack(folder: Path) -> int:
    """Return the most stack that `orc_step` can use on any path, without the C library's, from GCC's call graph."""
    command = f"arm-none-eabi-gcc {CORTEX_M7} {STRICT} -fcallgraph-info=su -c orc_controller.c"
    subprocess.run(command.split(), cwd=folder, check=True)
    graph = (folder / "orc_controller.ci").read_text()
    frames = dict(re.findall(r'title: "([^"]+)" label: "[^"]*\\n(\d+) bytes \(static\)', graph))
    calls = re.findall(r'sourcename: "([^"]+)" targetname: "([^"]+)"', graph)
    assert all(caller in frames for caller, _ in calls), "a function's frame has no fixed size"

    @functools.cache
    def depth(name: str) -> int:
        callees = (callee for caller, callee in calls if caller == name)
        return int(frames.get(name, 0)) + max(map(depth, callees), default=0)

    return depth("orc_step")


def print_sizes(folder: Path) -> None:
    """Replay the example under QEMU, which prints its code, RAM and instructions."""
    subprocess.run(["make", "--silent", "check-cortex-m7"], cwd=folder, check=True)
    print(f"Stack on the deepest path, without the C library's: {deepest_stack(folder)} bytes.", flush=True)


def print_scores(folder: Path, controller: str, scenarios: list[str | Path], **options: str) -> None:
    """Run the exported FMU and the built-in controller in closed loop."""
    options |= {} if controller in ("pi", "pid") else {"solver": "rti"}
    for scenario in scenarios:
        controllers = [folder / f"{controller}.fmu", controller]
        exported, built_in = nmpc_orc.compare(
            scenario, controllers, bound=False, jobs=1, **options, **SETTING
        ).runs
        difference = exported.net_power_W / built_in.net_power_W - 1
        print(
            f"{Path(scenario).name}: {exported.net_power_W:.2f} W from C and {built_in.net_power_W:.2f} W from Python, "
            f"a difference of {difference:.0e}; {exported.turbine_starts} and {built_in.turbine_starts} starts",
            flush=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("figures", choices=["sizes", "scores"])
    parser.add_argument("--controllers", nargs="+", default=["economic", "pi"])
    parser.add_argument("--plant")
    add_logs_option(parser)
    arguments = parser.parse_args()
    SETTING["plant"] = arguments.plant
    whole_drives = ["cold-start", *([arguments.logs / "whtc.csv"] if arguments.logs else [])]
    for name, supervisor in itertools.product(arguments.controllers, (False, True)):
        print(f"\n{name}{' --supervisor' * supervisor}", flush=True)
        with tempfile.TemporaryDirectory() as scratch:
            out = nmpc_orc.export_controller(name, scratch, supervisor=supervisor, **SETTING)
            if arguments.figures == "sizes":
                print_sizes(out)
            elif supervisor:
                print_scores(out, name, whole_drives, simulator="finite-volume")
            else:
                print_scores(out, name, ["power-limit", "motorway"])
