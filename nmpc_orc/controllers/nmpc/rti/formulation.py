"""The ORC's stage and initial guesses, in the form that the SQP real-time iteration in `numerics.sqp` takes."""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from nmpc_orc.controllers.nmpc.horizon import Horizon
from nmpc_orc.numerics.sqp.problem import SqpStage
from nmpc_orc.numerics.sqp.real_time import Initialisation
from nmpc_orc.optimal.problem.stage import Stage
from nmpc_orc.plant.model import Model
from nmpc_orc.plant.signals import Values, by_name, names_of
from nmpc_orc.support.digests import source_digest

_SPEED = "turbine_speed_rpm"


@dataclass(frozen=True)
class RtiTuning:
    """The part of rti's tuning that is specific to the ORC. `SqpSettings` has the rest. All values are empirical.

    A regularisation is a Levenberg-Marquardt term on a scaled variable, per second of the interval. Raising it shortens
    that variable's steps, which makes the iterations steadier and slower.
    """

    state_regularisation_per_s: float = 1e-3
    """This applies to the states and to the slacks. A slack's step is its value, so there it is a small extra cost."""
    input_regularisation_per_s: float = 0.03
    """This applies to every input but the turbine's speed."""
    speed_regularisation_per_s: float = 0.01
    """The turbine's speed needs less, since the Hessian has its exact second derivative."""
    flow_setting_regularisation_per_s: float = 0.1
    """A speed that sets the flow needs far more. Its optimum comes from the pressure's response, whose curvature
    Gauss-Newton leaves out."""
    short_interval_s: float = 2.0
    """A longer interval is more nonlinear, so its regularisation grows with the square of its length over this."""
    limited_speed_hessian_weight: float = 0.2
    """The share of the speed's second derivative that is kept under a power limit, whose own cancels most of it."""
    homotopy_pump_flow: float = 0.3
    """The pump's flow at the start of the homotopy, as a fraction of its range. Too much floods the evaporator."""


_TUNING = RtiTuning()


def sqp_stage(template: Model, horizon: Horizon) -> SqpStage:
    """Describe the NMPC's stage to the SQP method. Its inputs are scaled to the range from 0 to 1."""
    stage = horizon.stage(template)
    input_count = stage.inputs.numel()
    code = source_digest("controllers/nmpc/rti", "optimal/problem")
    return SqpStage(
        key=(template.key, horizon.is_slow, stage.degree, code),
        start=stage.start,
        previous_inputs=stage.previous_inputs,
        inputs=stage.inputs,
        slacks=stage.slacks,
        points=stage.points,
        data=stage.data,
        parameters=stage.parameters,
        time_scale=stage.weights.time_scale,
        defects=stage.defects,
        constraints=stage.constraints,
        economic_cost=stage.economic_cost,
        residuals=stage.residuals,
        input_bounds=(np.zeros(input_count), np.ones(input_count)),
        regularisation=_regularisation(stage, template.plant.machine.flow_follows_speed),
        exact_hessian_weights=_exact_hessian_weights(stage),
        is_small=[state.is_small for state in stage.layout.states],
    )


def _regularisation(stage: Stage, flow_follows_speed: bool) -> ca.SX:
    """Return the Levenberg-Marquardt terms. The previous inputs get none, since the stage before has theirs."""
    for_speed = (
        _TUNING.flow_setting_regularisation_per_s
        if flow_follows_speed
        else _TUNING.speed_regularisation_per_s
    )
    for_inputs = by_name(
        names_of(stage.layout.inputs), {_SPEED: for_speed}, _TUNING.input_regularisation_per_s
    )
    per_s = ca.vertcat(
        np.full(stage.start.numel(), _TUNING.state_regularisation_per_s),
        0 * stage.previous_inputs,
        *for_inputs,
        np.full(stage.slacks.numel(), _TUNING.state_regularisation_per_s),
    )
    return per_s * (stage.duration_s * ca.fmax(stage.duration_s / _TUNING.short_interval_s, 1) ** 2)


def _exact_hessian_weights(stage: Stage) -> dict[int, ca.SX | float]:
    """Choose the inputs whose optimum comes from the second derivative of net power, which Gauss-Newton leaves out.

    They are the turbine's speed, through the turbine's efficiency map, and each input that declares a convex cost.
    """
    inputs = stage.layout.inputs
    is_unlimited = stage.weights.speed_side == 0  # The NMPC sets this weight only near a power limit.
    speed_weight = ca.if_else(is_unlimited, 1, _TUNING.limited_speed_hessian_weight)
    convex = {index: 1.0 for index, signal in enumerate(inputs) if signal.has_convex_cost}
    return {names_of(inputs).index(_SPEED): speed_weight} | convex


def initialisation(template: Model, horizon: Horizon) -> Initialisation:
    """Return the shift of the warm start, and the guesses for when that fails. A bypass valve at 1 bypasses nothing."""
    stages = len(horizon)

    def held(previous: ca.MX) -> Values:
        return template.layout.Inputs(*ca.vertsplit(ca.repmat(previous, 1, stages)))

    def drying(previous: ca.MX) -> Values:
        """Ramp the pump down. After the heat has collapsed, held inputs flood the evaporator, and the SQP diverges."""
        inputs = held(previous)
        ramp = inputs.pump_flow_kg_s * np.linspace(1, 0, stages)[None]
        return inputs._replace(pump_flow_kg_s=ramp, bypass_valve=ca.DM.ones(1, stages))

    def low_flow(previous: ca.MX) -> Values:
        inputs = template.layout.Inputs(*ca.vertsplit(previous))
        return held(ca.vertcat(*inputs._replace(pump_flow_kg_s=_TUNING.homotopy_pump_flow, bypass_valve=1)))

    return Initialisation(
        input_shift=horizon.interval_shift,
        point_shift=horizon.point_shift,
        cold_guesses=(held, drying),
        homotopy_guess=low_flow,
    )
