"""The exported files: C source, an example that checks itself, a README, and an FMU."""

import re
from collections.abc import Mapping, Sequence
from importlib.metadata import version
from typing import Any, NamedTuple

import casadi as ca
import jinja2
import numpy as np

from nmpc_orc.codegen.c_source import c_source
from nmpc_orc.codegen.compiled import linking
from nmpc_orc.controllers.embedded.unit import Status, given_signals, unit_program
from nmpc_orc.controllers.nmpc.controller import Nmpc
from nmpc_orc.fmu.model_description import Real, model_description
from nmpc_orc.fmu.writing import own_source, packed
from nmpc_orc.plant.signals import names_of
from nmpc_orc.support.digests import digest

_SOURCES = "orc_controller.h", "orc_controller.c"


class Recording(NamedTuple):
    """Of the closed loop: a row a step."""

    given: np.ndarray
    results: np.ndarray


def controller_files(nmpc: Nmpc, name: str, facts: Mapping[str, str], recording: Recording) -> dict[str, str]:
    """`name` is a C identifier, and `facts` go into the README."""
    with linking(as_source=True) as linkage:
        program = unit_program(nmpc)
    context, step = nmpc.context, program.functions["step"]
    fixed, memory = (
        one.nonzeros() for one in program.functions["start"](program.constants, recording.given[0])
    )
    values: dict[str, Any] = {
        "name": name,
        "version": version("nmpc-orc"),
        "facts": facts,
        "context": context,
        "given": given_signals(context.model.layout),
        "commands": context.model.layout.inputs,
        "spans": np.ptp(context.model.input_bounds, axis=0),
        "Status": Status,
        "step": step,
        "generated": "".join(dict.fromkeys(header for _, header in linkage.sources.values()))
        + _private(step),
        "fixed": fixed,
        "memory": memory,
        "recording": recording,
    }
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        keep_trailing_newline=True,
    )
    templates.filters["numbers"] = _numbers
    return {
        path: templates.get_template(f"{path.rpartition('/')[2]}.jinja").render(values)
        for path in (*_SOURCES, "example/main.c", "README.md")
    }


def controller_fmu(
    nmpc: Nmpc, name: str, files: Mapping[str, str], first: Sequence[float]
) -> tuple[bytes, str | None]:
    """For FMI 2 Co-Simulation, with why it has no binary. Its inputs start at `first`."""
    layout, sample_s = nmpc.context.model.layout, nmpc.context.sample_time_s
    given = given_signals(layout)
    variables = [
        *(
            Real(one.name, one.label, one.unit, "input", start)
            for one, start in zip(given, first, strict=True)
        ),
        *(Real(one.name, one.label, one.unit, "output") for one in layout.inputs),
        Real("status", ", ".join(f"{one.value} {one.name.lower()}" for one in Status), "", "output"),
        Real("sample_time_s", "How often it acts", "s", "local", sample_s, is_constant=True),
    ]
    guid = digest([files[one] for one in _SOURCES])
    header = (
        f'#define INTERFACE fmi2CoSimulation\n#define GUID "{guid}"\n#define N_VARIABLES {len(variables)}\n'
        f"#define N_GIVEN {len(given)}\n#define N_COMMANDS {len(layout.inputs)}\n"
        f"#define FIRST_LAST_COMMAND {names_of(given).index('last_' + layout.inputs[0].name)}\n"
        "#define OWN_MEMBERS orc_controller controller; double first_s, samples;\n"
        f"static const double START[] = {{{_numbers(one.start or 0 for one in variables)}}};\n"
    )
    attributes = {"modelName": name, "guid": guid, "generationTool": f"nmpc-orc {version('nmpc-orc')}"}
    abilities = {"modelIdentifier": name, "canHandleVariableCommunicationStepSize": "true"}
    sources = {one: files[one] for one in _SOURCES} | {"sizes.h": header}
    sources |= {one: own_source(one) for one in ("fmi2_common.h", "fmi2_controller.h")}
    return packed(
        name, model_description(attributes, "CoSimulation", abilities, variables, sample_s), sources
    )


def _private(function: ca.Function) -> str:
    """Its source with `casadi_f0` as its entry, without the interface by which CasADi loads it, and all static."""
    source = c_source(function, casadi_int="int", with_export=False, verbose=False)
    source = source[source.index("#include <math.h>") : source.index(f"\nint {function.name()}(")]
    source = re.sub(r"(?ms)^/\* Configuration this file.*?real_size[^\n]*\n", "", source)
    source = re.sub(r"(?m)^#define casadi_\w+ CASADI_PREFIX.*\n", "", source)
    tables = re.findall(r"(?ms)^static const casadi_int (casadi_s\d+)\[", source)
    for unused in (name for name in tables if len(re.findall(rf"\b{name}\b", source)) == 1):
        source = re.sub(rf"(?ms)^static const casadi_int {unused}\[.*?;\n", "", source)
    return source


def _numbers(values: Any) -> str:
    texts = [repr(float(one)).replace("inf", "INFINITY").replace("nan", "NAN") for one in values]
    return ",\n    ".join(", ".join(texts[start : start + 5]) for start in range(0, len(texts), 5))
