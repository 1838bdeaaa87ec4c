"""Writing a plant's moving-boundary model as an FMI 2 FMU for Model Exchange.

CasADi generates the C code of the equations, and `c/fmi2_plant.h` wraps it in the FMI functions.
"""

import dataclasses
import json
from importlib.metadata import version

import casadi as ca

from nmpc_orc.fmu.model_description import Real, model_description
from nmpc_orc.fmu.writing import identifier, own_source, packed
from nmpc_orc.plant.files import unit_of
from nmpc_orc.plant.model import Model, SteadyState, assembled
from nmpc_orc.plant.signals import Signal
from nmpc_orc.support.digests import digest

_OUTPUT_STEP_S = 0.25
"""The step of the FMU's default experiment, at which an importing tool records its results."""
_FIXED_PARAMETERS = ("condenser.", "cooling.max_condenser_pressure_Pa")
"""The fluid's property fits were made for the parameters whose keys begin like this, so they cannot be set."""


def plant_fmu(point: SteadyState) -> tuple[bytes, str | None]:
    """Return an FMU that starts at this steady state, and the compiler's message if no binary could be built."""
    model = point.model
    plant = model.plant
    keys = _settable_keys(model)
    variables = _variables(point, keys)
    equations = _equations(model, keys)
    generator = ca.CodeGenerator("equations.c")
    generator.add(equations)
    code = generator.dump()
    guid = digest(code, [variable.start for variable in variables])
    name = identifier(plant.name)
    summary = (
        f"{plant.description or plant.name}. Moving-boundary model of {plant.fluid}, condensing at "
        f"{plant.condenser.pressure_Pa:g} Pa or above. It holds while the outlet is superheated."
    )
    attributes = {
        "modelName": name,
        "guid": guid,
        "description": " ".join(summary.split()),
        "generationTool": f"nmpc-orc {version('nmpc-orc')}",
        "numberOfEventIndicators": "1",
    }
    description = model_description(
        attributes, "ModelExchange", {"modelIdentifier": name}, variables, _OUTPUT_STEP_S
    )
    sources = {
        "sizes.h": _sizes_header(model, variables, equations, guid),
        "equations.h": code,
        "fmi2_common.h": own_source("fmi2_common.h"),
        "fmi2_plant.h": own_source("fmi2_plant.h"),
    }
    return packed(name, description, sources)


def _sizes_header(model: Model, variables: list[Real], equations: ca.Function, guid: str) -> str:
    """Return the C definitions that the hand-written FMI functions need for this plant."""
    _, causes = assembled(model.template)
    starts = ", ".join(repr(float(variable.start or 0)) for variable in variables)
    nominals = ", ".join(repr(float(scale)) for scale in model.state_scale)
    return (
        "#define INTERFACE fmi2ModelExchange\n"
        f'#define GUID "{guid}"\n'
        f"#define N_VARIABLES {len(variables)}\n"
        f"#define N_STATES {len(model.layout.states)}\n"
        f"#define N_GIVEN {equations.numel_in(1)}\n"
        f"#define N_EVENTS {len(causes)}\n"
        f"#define N_WORK {equations.sz_w() + 1}\n"
        f"static const double START[] = {{{starts}}};\n"
        f"static const double NOMINAL[] = {{{nominals}}};\n"
        f"static const char *const CAUSES[] = {{{', '.join(map(json.dumps, causes))}}};\n"
    )


def _settable_keys(model: Model) -> list[str]:
    """Return the keys of the components' scalar parameters, which become parameters of the FMU."""
    keys = [
        f"{section}.{field.name}"
        for section, component in vars(model.plant).items()
        if component in model.plant.components
        for field in dataclasses.fields(component)
        if isinstance(getattr(component, field.name), float | int)
    ]
    return [key for key in keys if not key.startswith(_FIXED_PARAMETERS)]


def _variables(point: SteadyState, keys: list[str]) -> list[Real]:
    """List the variables in the order of the C code's array: states, rates, inputs, parameters and other outputs."""
    model = point.model
    layout = model.layout
    states = [
        Real(state.name, state.label, state.unit, "output", start, scale)
        for state, start, scale in zip(layout.states, point.state, model.state_scale, strict=True)
    ]
    rates = [
        Real(
            f"der({state.name})",
            f"{state.label}: its rate of change",
            f"{state.unit or 1}/s",
            "local",
            derivative_of=index,
        )
        for index, state in enumerate(layout.states)
    ]
    given = zip((*layout.inputs, *layout.disturbances), (*point.inputs, *point.disturbances), strict=True)
    inputs = [
        Real(signal.name, _input_description(signal), signal.unit, "input", start) for signal, start in given
    ]
    parameters = [
        Real(key, _parameter_description(key), unit_of(key).strip("-"), "parameter", model.size(key))
        for key in keys
    ]
    outputs = [
        Real(output.name, output.label, output.unit, "output")
        for output in layout.outputs
        if output.name not in layout.State._fields
    ]
    return [*states, *rates, *inputs, *parameters, *outputs]


def _input_description(signal: Signal) -> str:
    """Return the input's label. A dimensionless input also gets the remark that charts show in place of a unit."""
    if not signal.unit and signal.shown_in and (remark := signal.shown_in[0]):
        return f"{signal.label} ({remark})"
    return signal.label


def _parameter_description(key: str) -> str:
    """Turn a key such as "turbine.nozzle_area_m2" into "Turbine: nozzle area"."""
    section, name = key.split(".")
    stem = name.removesuffix("_" + unit_of(key).replace("/", "_").replace(" ", "_"))
    return f"{section.capitalize()}: {stem.replace('_', ' ')}"


def _equations(model: Model, keys: list[str]) -> ca.Function:
    """Build the function (states, [inputs, disturbances, parameters]) -> (rates, other outputs, event functions).

    Only the parameters in `keys` are arguments. All other numbers of the model become constants in the code.
    """
    layout = model.layout
    symbolic, symbols = model.symbolic()
    x = ca.SX.sym("x", len(layout.states))
    u = ca.SX.sym("u", len(layout.inputs))
    d = ca.SX.sym("d", len(layout.disturbances))
    free = ca.vertcat(*map(symbolic.size, keys))
    is_free = ca.which_depends(symbols, free, 1, True)
    parameters = ca.vertcat(
        *(symbols[index] if is_free[index] else value for index, value in enumerate(model.parameters))
    )
    rates, outputs, events, _ = assembled(model.template)[0](x, u, d, parameters)
    other_outputs = [
        value
        for name, value in layout.Outputs(*ca.vertsplit(outputs))._asdict().items()
        if name not in layout.State._fields
    ]
    results = [ca.densify(result) for result in (rates, ca.vertcat(*other_outputs), events)]
    return ca.Function("equations", [x, ca.vertcat(u, d, free)], results, {"cse": True})
