"""Measure the figures of docs/export.md: the exported controller's score, and its memory on a Cortex-M7.

The memory figures need arm-none-eabi-gcc.

python benchmarks/exported_controller.py [--logs FOLDER]
"""

import argparse
import functools
import re
import subprocess
import tempfile
from pathlib import Path

from real_logs import add_logs_option, three_scenarios

import nmpc_orc

CORTEX_M7 = "-mcpu=cortex-m7 -mthumb -mfpu=fpv5-d16 -mfloat-abi=hard"
STRICT = "-std=c99 -Os -Wall -Wextra -pedantic -Werror"
SETTING = {"conditions": "realistic", "seed": 100}


def deepest_stack(graph: str) -> int:
    """Return the most stack that `orc_step` can use, in bytes, from GCC's call graph.

    A long generated function calls its pieces through a table. The graph lacks those calls, so they are added.
    """
    graph = re.sub(r"(\.(constprop|isra|part)\.\d+)+", "", graph)  # GCC's names for specialised copies
    frames = {
        name: int(size) for name, size in re.findall(r'title: "([^"]+)" label: "[^"]*\\n(\d+) bytes', graph)
    }
    calls = re.findall(r'sourcename: "([^"]+)" targetname: "([^"]+)"', graph)
    calls += [(name.rpartition("_")[0], name) for name in frames if re.search(r"casadi_f\d+_\d+$", name)]
    assert all(caller in frames for caller, _ in calls), "a function with pieces was inlined"

    @functools.cache
    def depth(name: str) -> int:
        return frames.get(name, 0) + max(
            (depth(callee) for caller, callee in calls if caller == name), default=0
        )

    return depth("orc_step")


def print_sizes(folder: Path) -> None:
    """Cross-compile the controller, and print its code and data sizes, what it needs from libraries, and its stack."""
    (folder / "state.c").write_text('#include "orc_controller.h"\norc_controller controller;\n')
    command = (
        f"arm-none-eabi-gcc {CORTEX_M7} {STRICT} -fno-inline-functions-called-once -fcallgraph-info=su -c"
    )
    subprocess.run([*command.split(), "orc_controller.c", "state.c"], cwd=folder, check=True)
    subprocess.run(["arm-none-eabi-size", "orc_controller.o", "state.o"], cwd=folder, check=True)
    subprocess.run(["arm-none-eabi-nm", "--undefined-only", "orc_controller.o"], cwd=folder, check=True)
    print(f"stack, without libm's: {deepest_stack((folder / 'orc_controller.ci').read_text())} bytes")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    add_logs_option(parser)
    logs = parser.parse_args().logs
    with tempfile.TemporaryDirectory() as scratch:
        exported = nmpc_orc.export_controller("economic", scratch, **SETTING)
        for scenario in three_scenarios(logs):
            controllers = [exported / "economic.fmu", "economic"]
            as_fmu, built_in = nmpc_orc.compare(
                scenario, controllers, solver="rti", bound=False, **SETTING
            ).runs
            difference = as_fmu.net_power_W / built_in.net_power_W - 1
            print(f"{Path(scenario).name}: net powers differ by {difference:.0e}", flush=True)
        print_sizes(exported)
