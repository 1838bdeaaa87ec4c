"""A table of steady optima over the exhaust's heat, as an engine control unit would store it."""

from dataclasses import dataclass

import numpy as np

from nmpc_orc.codegen.algebra import interpolated, maximum, where
from nmpc_orc.controllers.response import Response
from nmpc_orc.optimal.steady import best_steady_state
from nmpc_orc.plant.fluids.nominal import Isobar
from nmpc_orc.plant.model import Model, SteadyState
from nmpc_orc.plant.signals import Exhaust, Values
from nmpc_orc.support.cache import cached
from nmpc_orc.support.digests import source_digest
from nmpc_orc.support.errors import InputError

VALVE_EXPONENT = 1.35
"""Heat grows more slowly than the flow that brings it: a share of it needs the valve at that share to this power."""
_MARGIN_K = 5.0
_TEMPERATURE_RISES_K = (70.0, 130.0, 200.0, 300.0)  # of the exhaust above the lowest boiling point
_FLOWS = 8  # at each temperature

Curve = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True)
class FeedForward:
    """One curve of pump flow over exhaust flow for each exhaust temperature, and one of speed over pressure."""

    temperatures_K: tuple[float, ...]
    curves: tuple[Curve, ...]
    speeds: Curve
    sheds_by_speeding_up: bool
    """Whether the speed's range has more room above its optimum than below."""
    response: Response
    """At part load, near the minimum superheat."""
    hot_response: Response
    """Where the exhaust is too strong, and an upper limit holds."""

    @property
    def rejected_J_kg(self) -> float:
        """The condenser's heat for each kilogram of fluid."""
        usual = self.response.point
        return (usual.outputs.fluid_heat_W - usual.outputs.net_power_W) / usual.inputs.pump_flow_kg_s

    def pump_flow(self, exhaust_flow_kg_s: float, temperature_K: float) -> float:
        """The flow that holds the superheat, continued beyond the pump's range."""
        flows = [exhaust_flow_kg_s * interpolated(exhaust_flow_kg_s, *curve) for curve in self.curves]
        known, flow = self.temperatures_K, flows[0]
        for i in range(1, len(known)):
            share = (temperature_K - known[i - 1]) / (known[i] - known[i - 1])
            flow = where((i == 1) + (share > 0), flows[i - 1] + share * (flows[i] - flows[i - 1]), flow)
        return maximum(0.0, flow)

    def best_speed(self, now: Values) -> float:
        """For readings or an observation. It follows the pressure ratio."""
        lowest_Pa = self.response.point.model.plant.condenser.pressure_Pa
        outlet_Pa = maximum(
            lowest_Pa, getattr(now, "condenser_pressure_Pa", lowest_Pa)
        )  # NaN leaves the first
        return interpolated(now.pressure_Pa * lowest_Pa / outlet_Pa, *self.speeds)


def wall_lag_s(model: Model) -> float:
    """About how long the wall delays the exhaust's heat on its way to the fluid."""
    evaporator = model.plant.evaporator
    return 6 * evaporator.wall_capacity_J_K / evaporator.two_phase_conductance_W_K


def least_nominal_flow(model: Model) -> float:
    """The flow below which the nozzle cannot keep the minimum pressure, or the pump cannot go."""
    limits = model.plant.limits
    density = Isobar(model.fluid, limits.min_pressure_Pa).vapour_density(
        model.state_scale.excess_enthalpy_J_kg / 2
    )
    return maximum(
        limits.min_pump_flow_kg_s, model.plant.turbine.nozzle_flow(limits.min_pressure_Pa, density)
    )


def feed_forward(model: Model) -> FeedForward:
    """Always for an ideal condenser. A warmer feed needs a little more flow, so that errs on the dry side."""
    model, code = model.uncooled, source_digest("optimal", "controllers", "numerics")
    return cached("feed-forward", (model.key, code), lambda: _tabulate(model))


def _tabulate(model: Model) -> FeedForward:
    limits, evaporator = model.plant.limits, model.plant.evaporator
    boiling = Isobar(model.fluid, limits.min_pressure_Pa)
    temperatures, curves, speeds, steadies = [], [], [], []
    for rise_K in _TEMPERATURE_RISES_K:
        temperature = boiling.saturation_temperature + rise_K
        # The exhaust flow whose heat above the boiling point would evaporate the pump's largest flow.
        unit = (
            limits.max_pump_flow_kg_s
            * boiling.dew_enthalpy
            / (evaporator.exhaust_heat_capacity_J_kg_K * rise_K)
        )
        points = []
        for flow in unit * np.geomspace(0.3, 3, _FLOWS):
            ceiling = limits.min_superheat_K + _MARGIN_K + 0.1
            if steady := best_steady_state(model, Exhaust(flow, temperature), _MARGIN_K, ceiling):
                steadies.append(steady)
                passing = flow * steady.inputs.bypass_valve
                points.append((passing, steady.inputs.pump_flow_kg_s / passing))
                speeds.append((steady.outputs.pressure_Pa, steady.inputs.turbine_speed_rpm))
                if steady.inputs.bypass_valve < 0.99 * limits.max_bypass_valve:
                    break
        if points:
            temperatures.append(temperature)
            curves.append(_curve(points, _FLOWS))
    if not curves:
        raise InputError(
            f"Plant '{model.plant.name}' has no steady state at {limits.min_superheat_K + _MARGIN_K:g} K of "
            "superheat within its limits. Check its pump range, nozzle and pressure range against each other."
        )
    is_slow = (
        2 * np.median([speed for _, speed in speeds])
        < limits.min_turbine_speed_rpm + limits.max_turbine_speed_rpm
    )
    usual = min(steadies, key=lambda one: _unusualness(one, boiling.saturation_temperature))
    hot = best_steady_state(model, Exhaust(4 * unit, temperature)) or usual
    return FeedForward(
        tuple(temperatures),
        tuple(curves),
        _curve(speeds, _FLOWS * len(temperatures)),
        bool(is_slow),
        Response(usual),
        Response(hot),
    )


def _curve(points: list[tuple[float, float]], count: int) -> Curve:
    """The last point fills it up, so that similar plants share one traced controller."""
    known, values = np.pad(sorted(points), ((0, count - len(points)), (0, 0)), "edge").T
    return known, values


def _unusualness(point: SteadyState, boiling_K: float) -> float:
    """The distance from two thirds of the pump's flow, with no bypass and the exhaust 200 K above boiling."""
    load = point.inputs.pump_flow_kg_s / point.model.plant.limits.max_pump_flow_kg_s
    return (
        abs(load - 0.65)
        - point.inputs.bypass_valve
        + abs(point.exhaust.temperature_K - boiling_K - 200) / 500
    )
