"""The steps of `numerics.kalman` for the plant's augmented model, compiled. That module lists their arguments."""

import functools
from collections.abc import Callable

import casadi as ca

from nmpc_orc.codegen.algebra import clip, vector
from nmpc_orc.codegen.compiled import compiled_on_demand
from nmpc_orc.controllers.estimation.augmented import equations, state_slices
from nmpc_orc.controllers.estimation.tuning import FILTER_TUNING
from nmpc_orc.numerics import kalman
from nmpc_orc.plant.components.evaporator import EXHAUST_FLOW
from nmpc_orc.plant.model import Model
from nmpc_orc.plant.signals import names_of
from nmpc_orc.support.digests import source_digest


def prediction(template: Model, substeps: int) -> ca.Function:
    """Return the prediction over one sample. Its uncertain input is the exhaust's flow."""
    make = functools.partial(kalman.substep_function, tuning=FILTER_TUNING.discretisation)
    return kalman.prediction_function(_compiled(template, "ekf_substep", make), substeps)


def measurement_update(template: Model) -> ca.Function:
    """Return the update with the scaled readings."""
    return _compiled(template, "ekf_update", kalman.update_function)


def constrained_outputs(template: Model) -> ca.Function:
    """Return the function that gives the constrained outputs and their variances."""
    return _compiled(template, "ekf_outputs", kalman.output_function)


def _compiled(template: Model, name: str, make: Callable[[kalman.FilterSystem], ca.Function]) -> ca.Function:
    key = template.key, source_digest("controllers/estimation", "numerics", "codegen")
    return compiled_on_demand(name, key, lambda: make(_system(template)))


def _system(template: Model) -> kalman.FilterSystem:
    layout = template.layout
    sensors = state_slices(layout).sensors
    return kalman.FilterSystem(
        equations(template),
        measured_states=range(sensors.start, sensors.stop),
        uncertain_input=names_of([*layout.inputs, *layout.disturbances]).index(EXHAUST_FLOW.name),
        project=functools.partial(_projected_step, template),
    )


def _projected_step(template: Model, mean: ca.SX, step: ca.SX, constants: ca.SX, bounds: ca.SX) -> ca.SX:
    """Return the mean after a step, moved back to where the moving-boundary model is valid."""
    plant = state_slices(template.layout).plant
    moved = mean + step
    moved[plant] = ca.fmax(moved[plant], FILTER_TUNING.min_remaining_fraction * mean[plant])
    moved = clip(moved, bounds[:, 0], bounds[:, 1])

    # The liquid and the vapour zone shrink in proportion if they leave too little for the two-phase zone.
    parameters = constants[len(template.layout.measured) :]
    scale = template.with_parameters(ca.vertsplit(parameters)).state_scale
    zones = [scale._fields.index(name) for name in ("liquid_length", "vapour_length")]
    single_phase_length = ca.dot(moved[zones], vector(scale)[zones])
    moved[zones] /= ca.fmax(1, single_phase_length / FILTER_TUNING.max_single_phase_length)
    return moved
