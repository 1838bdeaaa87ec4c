"""Plausible states of the evaporator from its outlet alone, as initial guesses for solvers and estimators.

The zones' lengths and the walls' temperatures are not measured. `balanced_state` estimates them in closed form.
`state_for_outlet` refines that by the Levenberg-Marquardt method, until the plant's steady balances hold.
"""

import functools
from collections.abc import Mapping
from dataclasses import dataclass

import casadi as ca

from nmpc_orc.codegen.algebra import clip, entries, solved, vector
from nmpc_orc.codegen.tracing import call
from nmpc_orc.plant.components.zones import WALLS
from nmpc_orc.plant.fluids.nominal import Isobar
from nmpc_orc.plant.model import Model
from nmpc_orc.plant.signals import Values


@dataclass(frozen=True)
class RoughStateTuning:
    """The constants of these estimates. All values are empirical. Lengths are shares of the evaporator."""

    proportional_length: float = 0.8
    """The length that is divided among the three zones in proportion to the heat that each takes up."""
    extra_lengths: tuple[float, float, float] = (0.16, 0.0, 0.04)
    """The rest goes to the liquid and the vapour zone, which transfer heat less well than the two-phase zone."""
    liquid_length_range: tuple[float, float] = (0.02, 0.9)
    """The iteration keeps the liquid zone in this range, well inside that in which the model is valid."""
    vapour_length_range: tuple[float, float] = (0.005, 0.6)
    """This is the same for the vapour zone."""
    min_superheat_K: float = 1.0
    """A colder outlet is taken to have this superheat, since the model needs a vapour zone."""
    min_exhaust_flow_kg_s: float = 1e-3
    """The iteration keeps the exhaust's flow above this. Its steps are relative, so it could never leave zero."""
    min_initial_exhaust_flow_kg_s: float = 1e-2
    """It starts from at least this flow, so that it reaches a usual one within its iterations."""
    enthalpy_iterations: int = 4
    """The fixed-point iterations that find the outlet's enthalpy from its superheat."""
    iterations: int = 12
    """The Levenberg-Marquardt steps. Their number is fixed, since they also run in the exported C."""
    regularisation: float = 1e-7
    """The Levenberg-Marquardt term. It keeps the normal equations solvable, and raising it shortens the steps."""
    max_relative_step: float = 0.5
    """A step is shortened so that no unknown changes by more than this share of itself."""


_TUNING = RoughStateTuning()


def balanced_state(model: Model, pressure: float, excess: float, flow: float) -> Values:
    """Return a state with plausible zone lengths, and with walls just hot enough to heat the flow.

    The pressure is in Pa and the flow in kg/s. `excess` is the outlet's enthalpy above the dew point, in J/kg.
    """
    evaporator = model.plant.evaporator
    isobar = Isobar(model.fluid, pressure)
    boiling = isobar.saturation_temperature
    duties = flow * vector([isobar.bubble_enthalpy, isobar.dew_enthalpy - isobar.bubble_enthalpy, excess])
    lengths = _TUNING.proportional_length * duties / sum(entries(duties)) + vector(_TUNING.extra_lengths)
    conductances = (
        evaporator.liquid_conductance_W_K,
        evaporator.two_phase_conductance_W_K,
        evaporator.vapour_conductance_W_K,
    )
    fluid = (isobar.mean_liquid_temperature, boiling, boiling + isobar.superheat(excess / 2))
    walls = dict(zip(WALLS, entries(vector(fluid) + duties / (lengths * vector(conductances))), strict=True))
    liquid, _, vapour = entries(lengths)
    return model.state_with(
        pressure_Pa=pressure, liquid_length=liquid, vapour_length=vapour, excess_enthalpy_J_kg=excess, **walls
    )


def state_for_outlet(
    model: Model,
    pressure_Pa: float,
    outlet_temperature_K: float,
    inputs: Values,
    disturbances: Values,
    known: Mapping[str, float] = {},
) -> Values:
    """Return a state that has about this outlet, with the zones and walls of a steady state that has it.

    `known` gives further states by name. They keep their values, and their own balances need not hold.
    """
    given = (
        vector([pressure_Pa, outlet_temperature_K, *known.values()]),
        inputs,
        vector(disturbances),
        model.parameters,
    )
    return model.layout.State(*entries(*call(_from_outlet(model.template, tuple(known)), *given)))


@functools.cache
def _from_outlet(template: Model, known: tuple[str, ...]) -> ca.Function:
    """Build the function behind `state_for_outlet`, from (measured values, inputs, disturbances, parameters).

    The unknowns are the states that are not measured, and the exhaust's flow. That is left free because the plant is
    rarely steady under the present one. The pump delivers what the machine passes, and nothing is bypassed.
    """
    model, parameters = template.symbolic()
    layout = template.layout
    measured = ca.SX.sym("measured", 2 + len(known))
    inputs = ca.SX.sym("inputs", len(layout.inputs))
    disturbances = ca.SX.sym("disturbances", len(layout.disturbances))
    arguments = measured, inputs, disturbances, parameters
    pressure_Pa, outlet_K, *known_values = entries(measured)
    rough, flow = _rough_state_and_flow(model, pressure_Pa, outlet_K, layout.Inputs(*entries(inputs)))
    rough = rough._replace(**dict(zip(known, known_values, strict=True)))

    ranges = dict(zip(rough._fields, zip(*model.ranges(layout.states), strict=True), strict=True))
    ranges |= {"liquid_length": _TUNING.liquid_length_range, "vapour_length": _TUNING.vapour_length_range}
    for name in ("pressure_Pa", "excess_enthalpy_J_kg", *known):
        del ranges[name]
    low, high = map(vector, zip(*ranges.values(), (_TUNING.min_exhaust_flow_kg_s, ca.inf), strict=True))
    initial_exhaust_flow = ca.fmax(disturbances[0], _TUNING.min_initial_exhaust_flow_kg_s)
    initial = clip(vector([*(getattr(rough, name) for name in ranges), initial_exhaust_flow]), low, high)

    unknowns = ca.SX.sym("unknowns", initial.numel())
    state = rough._replace(**dict(zip(ranges, entries(unknowns), strict=False)))
    steady_inputs = layout.Inputs(*entries(inputs))._replace(pump_flow_kg_s=flow, bypass_valve=1.0)
    _, _, residuals_W = model.evaluate(state, steady_inputs, (unknowns[-1], *entries(disturbances)[1:]))
    used_W = vector(
        value for name, value in zip(rough._fields, residuals_W, strict=True) if name not in known
    )
    improved = clip(_levenberg_marquardt_step(used_W / model.power_scale_W, unknowns), low, high)

    begin = ca.Function("begin", arguments, [initial])
    improve, end = (
        ca.Function("outlet", [unknowns, *arguments], [result], {"cse": True})
        for result in (improved, vector(state))
    )
    symbols = begin.mx_in()
    solution = improve.fold(_TUNING.iterations)(begin(*symbols), *symbols)
    return ca.Function("from_outlet", symbols, [end(solution, *symbols)])


def _rough_state_and_flow(
    model: Model, pressure_Pa: ca.SX, outlet_K: ca.SX, inputs: Values
) -> tuple[Values, ca.SX]:
    """Return the `balanced_state` for a measured outlet, and the flow that the machine passes from that outlet."""
    valid = model.fluid.range
    isobar = Isobar(model.fluid, clip(pressure_Pa, valid.min_pressure_Pa, valid.max_pressure_Pa))
    superheat_K = ca.fmax(outlet_K - isobar.saturation_temperature, _TUNING.min_superheat_K)
    excess = valid.max_excess_enthalpy_J_kg / 4
    for _ in range(_TUNING.enthalpy_iterations):
        excess = ca.fmin(excess * superheat_K / isobar.superheat(excess), valid.max_excess_enthalpy_J_kg)
    flow = model.plant.machine.flow(isobar.pressure, isobar.vapour_density(excess), inputs.turbine_speed_rpm)
    return balanced_state(model, isobar.pressure, excess, flow), flow


def _levenberg_marquardt_step(residuals: ca.SX, unknowns: ca.SX) -> ca.SX:
    """Return the unknowns after one step. It is taken in relative changes, so their units do not matter."""
    jacobian = ca.jacobian(residuals, unknowns) @ ca.diag(unknowns)
    normal_matrix = jacobian.T @ jacobian + _TUNING.regularisation * ca.SX.eye(unknowns.numel())
    step = -solved(normal_matrix, jacobian.T @ residuals)
    return unknowns * (1 + step / ca.fmax(1 / _TUNING.max_relative_step * ca.norm_inf(step), 1))
