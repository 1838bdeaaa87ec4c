"""The exported files: C source, an example that checks itself, its build for a Cortex-M7, a README, and an FMU."""

from collections.abc import Mapping, Sequence
from importlib.metadata import version
from typing import Any, NamedTuple

import casadi as ca
import jinja2
import numpy as np

from nmpc_orc.codegen.compact.source import c_numbers, compact_source
from nmpc_orc.codegen.compiled import linking
from nmpc_orc.controllers.embedded.controller import ControlLaw, embedded_program
from nmpc_orc.controllers.embedded.signals import (
    DIAGNOSTICS,
    MODE_MEANINGS,
    STATUS_MEANINGS,
    command_signals,
    given_signals,
    statuses,
)
from nmpc_orc.controllers.interface import Context
from nmpc_orc.controllers.nmpc.controller import Nmpc
from nmpc_orc.fmu.model_description import Real, model_description
from nmpc_orc.fmu.writing import own_source, packed
from nmpc_orc.plant.signals import names_of
from nmpc_orc.support.digests import digest

_SOURCES = "orc_controller.h", "orc_controller.c"
_OTHER_FILES = "example/main.c", "README.md", "Makefile", "cortex-m7/startup.c", "cortex-m7/memory.ld"


class Recording(NamedTuple):
    """The arguments and results of the controller's steps in a closed loop, with a row for each step."""

    given: np.ndarray
    results: np.ndarray

    @property
    def first_complete(self) -> np.ndarray:
        """The first arguments in which the fewest readings are lost, with 0 for those."""
        return np.nan_to_num(self.given[np.isnan(self.given).sum(axis=1).argmin()])


def controller_files(
    law: ControlLaw, is_supervised: bool, name: str, facts: Mapping[str, str], recording: Recording
) -> dict[str, str]:
    """Return the text of each exported file, by its path.

    `name` must be a C identifier. The `facts` go into the README, and the example replays the `recording`.
    """
    with linking(as_source=True) as linkage:
        program = embedded_program(law, is_supervised)
    model = law.context.model
    fixed, memory = program.functions["start"](program.constants, [])
    values: dict[str, Any] = {
        "name": name,
        "version": version("nmpc-orc"),
        "facts": facts,
        "context": law.context,
        "is_nmpc": isinstance(law, Nmpc),
        "is_supervised": is_supervised,
        "given": given_signals(model.layout, is_supervised),
        "commands": command_signals(model.layout, is_supervised),
        "bounds": model.input_bounds,
        "diagnostics": DIAGNOSTICS,
        "statuses": {status: STATUS_MEANINGS[status] for status in statuses(is_supervised)},
        "modes": MODE_MEANINGS,
        "hand_written": linkage.hand_written,
        "step": compact_source(_with_constants(program.functions["step"], fixed)),
        "memory": memory.nonzeros(),
        "recording": recording,
    }
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        keep_trailing_newline=True,
    )
    templates.filters["numbers"] = c_numbers
    return {
        path: templates.get_template(f"{path.rpartition('/')[2]}.jinja").render(values)
        for path in (*_SOURCES, *_OTHER_FILES)
    }


def controller_fmu(
    context: Context, is_supervised: bool, name: str, files: Mapping[str, str], first: Sequence[float]
) -> tuple[bytes, str | None]:
    """Pack the exported `files` as an FMU for FMI 2 Co-Simulation, whose inputs start at the values `first`.

    Return the archive, and what the compilers said if it has no binary.
    """
    layout = context.model.layout
    sample_s = context.sample_time_s
    values = ", ".join(f"{status.value} {status.name.lower()}" for status in statuses(is_supervised))
    given, commands = given_signals(layout, is_supervised), command_signals(layout, is_supervised)
    variables = [
        *(
            Real(signal.name, signal.label, signal.unit, "input", start)
            for signal, start in zip(given, first, strict=True)
        ),
        *(Real(signal.name, signal.label, signal.unit, "output") for signal in commands),
        Real("status", values, "", "output"),
        *(Real(signal.name, signal.label, signal.unit, "output") for signal in DIAGNOSTICS),
        Real("sample_time_s", "How often it acts", "s", "local", sample_s, is_constant=True),
    ]
    guid = digest([files[path] for path in _SOURCES])
    header = (
        f'#define INTERFACE fmi2CoSimulation\n#define GUID "{guid}"\n#define N_VARIABLES {len(variables)}\n'
        f"#define N_GIVEN {len(given)}\n#define N_COMMANDS {len(commands)}\n"
        f"#define N_LAST_COMMANDS {len(layout.inputs)}\n"
        f"#define FIRST_LAST_COMMAND {names_of(given).index('last_' + layout.inputs[0].name)}\n"
        "#define OWN_MEMBERS orc_controller controller; double first_s, samples;\n"
        f"static const double START[] = {{{c_numbers(variable.start or 0 for variable in variables)}}};\n"
    )
    attributes = {"modelName": name, "guid": guid, "generationTool": f"nmpc-orc {version('nmpc-orc')}"}
    abilities = {"modelIdentifier": name, "canHandleVariableCommunicationStepSize": "true"}
    sources = {path: files[path] for path in _SOURCES} | {"sizes.h": header}
    sources |= {path: own_source(path) for path in ("fmi2_common.h", "fmi2_controller.h")}
    return packed(
        name, model_description(attributes, "CoSimulation", abilities, variables, sample_s), sources
    )


def _with_constants(step: ca.Function, fixed: ca.DM) -> ca.Function:
    """Return the step as a function of memory and given values. All that follows from `fixed` alone is worked out."""
    _, memory, given = step.sx_in()
    results = step.call([ca.SX(fixed), memory, given], True)
    return ca.Function(step.name(), [memory, given], results, {"cse": True})
