"""Commands that need no readings: any command made finite and in range, and the safe ones for a blind controller."""

from typing import Any

from nmpc_orc.codegen.algebra import clip, entries, is_finite, vector, where
from nmpc_orc.plant.components.cooling import FAN
from nmpc_orc.plant.model import Model


def within_range(model: Model, inputs: Any) -> Any:
    """Clip a vector of inputs to their ranges. One that is not finite gets its safe value, or else its lowest."""
    low, high = map(vector, model.input_range)
    defaults = _with_safe_values(model, low)
    return where(is_finite(inputs), clip(inputs, low, high), defaults)


def safe_inputs(model: Model, last: Any) -> Any:
    """Return the vector of inputs for a plant whose state is unknown. `last` is the last command, which may be NaN.

    The bypass is fully open, so that neither temperature nor pressure can rise far. The pump is at its least flow, so
    that the evaporator floods as late as it can, and a fan is at full speed. Any other input stays as it was.
    """
    return _with_safe_values(model, within_range(model, last))


def _with_safe_values(model: Model, inputs: Any) -> Any:
    low, high = model.input_range
    safe = {"pump_flow_kg_s": low.pump_flow_kg_s, "bypass_valve": low.bypass_valve}
    if FAN in model.layout.inputs:
        safe[FAN.name] = high.fan_speed
    return vector(model.layout.Inputs(*entries(inputs))._replace(**safe))
