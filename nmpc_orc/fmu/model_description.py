"""Writing the modelDescription.xml of an FMI 2 FMU whose variables are all real numbers."""

import math
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple
from xml.etree import ElementTree

_BASES = {
    "kg": {"kg": 1}, "m": {"m": 1}, "s": {"s": 1}, "K": {"K": 1}, "1": {}, "rpm": {"rad": 1, "s": -1},
    "N": {"kg": 1, "m": 1, "s": -2}, "Pa": {"kg": 1, "m": -1, "s": -2},
    "J": {"kg": 1, "m": 2, "s": -2}, "W": {"kg": 1, "m": 2, "s": -3},
}  # fmt: skip
"""Each unit's exponents of the SI base units."""


class Real(NamedTuple):
    """A real variable of an FMU. Its value reference is its index in the list of variables."""

    name: str
    description: str
    unit: str
    causality: str
    """FMI's term for its role: "input", "output", "parameter" or "local"."""
    start: float | None = None
    nominal: float | None = None
    range: tuple[float, float] = (-math.inf, math.inf)
    derivative_of: int | None = None
    """The index of the state whose derivative it is."""
    is_constant: bool = False


def model_description(
    attributes: Mapping[str, str],
    interface: str,
    capabilities: Mapping[str, str],
    variables: Sequence[Real],
    step_s: float,
) -> bytes:
    """Return the XML of a model description.

    `attributes` go on the root element. `interface` is "ModelExchange" or "CoSimulation", and `capabilities` go on
    that element. `step_s` is the step of the default experiment.
    """
    root = ElementTree.Element(
        "fmiModelDescription", {"fmiVersion": "2.0", "variableNamingConvention": "structured", **attributes}
    )
    offered = ElementTree.SubElement(
        root, interface, {"canNotUseMemoryManagementFunctions": "true", **capabilities}
    )
    ElementTree.SubElement(ElementTree.SubElement(offered, "SourceFiles"), "File", name="all.c")
    units = ElementTree.SubElement(root, "UnitDefinitions")
    for unit in dict.fromkeys(variable.unit or "1" for variable in variables):
        ElementTree.SubElement(ElementTree.SubElement(units, "Unit", name=unit), "BaseUnit", _base_unit(unit))
    ElementTree.SubElement(
        root, "DefaultExperiment", startTime="0", stopTime="100", tolerance="1e-8", stepSize=f"{step_s:g}"
    )
    ElementTree.SubElement(root, "ModelVariables").extend(map(_variable, range(len(variables)), variables))
    structure = ElementTree.SubElement(root, "ModelStructure")
    numbered = list(enumerate(variables, start=1))  # Unlike value references, FMI's indices count from 1.
    sections = {
        "Outputs": [index for index, variable in numbered if variable.causality == "output"],
        "Derivatives": [index for index, variable in numbered if variable.derivative_of is not None],
        "InitialUnknowns": [index for index, variable in numbered if variable.start is None],
    }
    for tag, indices in sections.items():
        if indices:
            ElementTree.SubElement(structure, tag).extend(
                ElementTree.Element("Unknown", index=str(index)) for index in indices
            )
    ElementTree.indent(root)
    return ElementTree.tostring(root, "UTF-8", xml_declaration=True)


def _variable(reference: int, variable: Real) -> ElementTree.Element:
    """Return a variable's ScalarVariable element. Numbers that are missing or infinite are left out."""
    element = ElementTree.Element(
        "ScalarVariable",
        name=variable.name,
        valueReference=str(reference),
        description=variable.description,
        causality=variable.causality,
        variability=_variability(variable),
    )
    if variable.start is not None and variable.causality != "input":
        element.set("initial", "exact")
    low, high = variable.range
    attributes = {"unit": variable.unit or "1"}
    for key, value in {"start": variable.start, "nominal": variable.nominal, "min": low, "max": high}.items():
        if value is not None and math.isfinite(value):
            attributes[key] = repr(float(value))
    if variable.derivative_of is not None:
        attributes["derivative"] = str(variable.derivative_of + 1)
    ElementTree.SubElement(element, "Real", attributes)
    return element


def _variability(variable: Real) -> str:
    if variable.is_constant:
        return "constant"
    return "fixed" if variable.causality == "parameter" else "continuous"


def _base_unit(unit: str) -> dict[str, str]:
    """Return the attributes of the BaseUnit element for a unit such as 'J/kg/K', 'N m' or 'm3'."""
    powers: Counter[str] = Counter()
    for slash, symbol, digit in re.findall(r"(/?)([A-Za-z]+|^1)(\d?)", unit):
        exponent = int(digit or 1) * (-1 if slash else 1)
        for base, power in _BASES.get(symbol, {}).items():
            powers[base] += power * exponent
    factor = {"factor": repr(math.pi / 30)} if "rpm" in unit else {}
    return {base: str(power) for base, power in powers.items() if power} | factor
