"""Plausible states of the evaporator from its outlet alone: starts for solvers and estimators."""

import functools
from collections.abc import Mapping

import casadi as ca

from nmpc_orc.codegen.algebra import clip, entries, solved, vector
from nmpc_orc.codegen.tracing import call
from nmpc_orc.plant.components.zones import WALLS
from nmpc_orc.plant.fluids.nominal import Isobar
from nmpc_orc.plant.model import Model
from nmpc_orc.plant.signals import Values

_ITERATIONS, _DAMPING = 12, 1e-7
_LENGTHS = {"liquid_length": (0.02, 0.9), "vapour_length": (0.005, 0.6)}


def balanced_state(model: Model, pressure: float, excess: float, flow: float) -> Values:
    """Plausible zone lengths, and walls just hot enough to heat the flow."""
    evaporator, isobar = model.plant.evaporator, Isobar(model.fluid, pressure)
    boiling = isobar.saturation_temperature
    duties = flow * vector([isobar.bubble_enthalpy, isobar.dew_enthalpy - isobar.bubble_enthalpy, excess])
    lengths = 0.8 * duties / sum(entries(duties)) + vector([0.16, 0.0, 0.04])
    sides = (
        evaporator.liquid_conductance_W_K,
        evaporator.two_phase_conductance_W_K,
        evaporator.vapour_conductance_W_K,
    )
    fluid = (isobar.mean_liquid_temperature, boiling, boiling + isobar.superheat(excess / 2))
    walls = dict(zip(WALLS, entries(vector(fluid) + duties / (lengths * vector(sides))), strict=True))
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
    """A state with about this outlet, and the inside of a steady state that has it. `known` ones need not be steady."""
    given = (
        vector([pressure_Pa, outlet_temperature_K, *known.values()]),
        inputs,
        vector(disturbances),
        model.parameters,
    )
    return model.layout.State(*entries(*call(_from_outlet(model.template, tuple(known)), *given)))


@functools.cache
def _from_outlet(template: Model, known: tuple[str, ...]) -> ca.Function:
    (model, parameters), layout = template.symbolic(), template.layout
    sizes = 2 + len(known), len(layout.inputs), len(layout.disturbances)
    arguments = seen, inputs, felt, _ = *(ca.SX.sym("given", size) for size in sizes), parameters
    (pressure_Pa, outlet_K, *others), fit = entries(seen), model.fluid.range
    isobar = Isobar(model.fluid, clip(pressure_Pa, fit.min_pressure_Pa, fit.max_pressure_Pa))
    superheat, excess = (
        ca.fmax(outlet_K - isobar.saturation_temperature, 1.0),
        fit.max_excess_enthalpy_J_kg / 4,
    )
    for _ in range(4):
        excess = ca.fmin(excess * superheat / isobar.superheat(excess), fit.max_excess_enthalpy_J_kg)
    flow = model.plant.turbine.nozzle_flow(isobar.pressure, isobar.vapour_density(excess))
    rough = balanced_state(model, isobar.pressure, excess, flow)._replace(
        **dict(zip(known, others, strict=True))
    )
    ranges = dict(zip(rough._fields, zip(*model.ranges(layout.states), strict=True), strict=True)) | _LENGTHS
    for name in ("pressure_Pa", "excess_enthalpy_J_kg", *known):
        del ranges[name]

    # The exhaust's flow is left free, since the plant is rarely steady under the present one.
    low, high = map(vector, zip(*ranges.values(), (1e-3, ca.inf), strict=True))
    first = clip(vector([*(getattr(rough, name) for name in ranges), ca.fmax(felt[0], 1e-2)]), low, high)
    unknown = ca.SX.sym("unknown", first.numel())
    state = rough._replace(**dict(zip(ranges, entries(unknown), strict=False)))
    balanced = layout.Inputs(*entries(inputs))._replace(pump_flow_kg_s=flow, bypass_valve=1.0)
    found = model.evaluate(state, balanced, (unknown[-1], *entries(felt)[1:])).imbalances_W
    errors = (
        vector(one for name, one in zip(rough._fields, found, strict=True) if name not in known)
        / model.power_scale_W
    )
    slopes = ca.jacobian(errors, unknown) @ ca.diag(unknown)
    relative = -solved(slopes.T @ slopes + _DAMPING * ca.SX.eye(unknown.numel()), slopes.T @ errors)
    better = clip(unknown * (1 + relative / ca.fmax(2 * ca.norm_inf(relative), 1)), low, high)

    begin = ca.Function("begin", arguments, [first])
    improve, end = (
        ca.Function("outlet", [unknown, *arguments], [one], {"cse": True}) for one in (better, vector(state))
    )
    symbols = begin.mx_in()
    return ca.Function(
        "from_outlet", symbols, [end(improve.fold(_ITERATIONS)(begin(*symbols), *symbols), *symbols)]
    )
