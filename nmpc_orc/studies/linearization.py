"""`linearize`: the plant's linear model at a steady state, for python-control."""

import dataclasses
from typing import Any

from nmpc_orc.plant.linear import state_space
from nmpc_orc.plant.model import Model, SteadyState
from nmpc_orc.plant.signals import names_of
from nmpc_orc.studies.operating_point import check_is_model
from nmpc_orc.support.errors import InputError


def labelled_state_space(point: SteadyState, model: Model | None) -> Any:
    """The Jacobians at the point, as python-control's state-space system with every signal named."""
    try:
        import control
    except ImportError:
        raise InputError(
            "linearize needs python-control. Install the extra: pip install '.[control]'."
        ) from None
    if not isinstance(point, SteadyState):
        raise InputError(f"point should be a result of steady_state, not a {type(point).__name__}.")
    layout = point.model.layout
    if model is not None:
        check_is_model(model)
        if model.layout is not layout:
            raise InputError("The model has other signals than the point. Give steady_state the same model.")
        point = dataclasses.replace(point, model=model)
    labels = {
        "states": layout.states,
        "inputs": [*layout.inputs, *layout.disturbances],
        "outputs": layout.outputs,
    }
    names = {kind: list(names_of(signals)) for kind, signals in labels.items()}
    return control.ss(*state_space(point), **names)
