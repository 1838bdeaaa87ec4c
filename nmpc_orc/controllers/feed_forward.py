"""The feed-forward table: steady optima over the exhaust's flow and temperature, as an engine control unit stores them.

It also holds the plant's linear response at two of those steady states.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from nmpc_orc.codegen.algebra import exp, interpolated, log, maximum, where
from nmpc_orc.controllers.response import Response
from nmpc_orc.optimal.steady import best_steady_state
from nmpc_orc.plant.fluids.nominal import Isobar
from nmpc_orc.plant.model import Model, SteadyState
from nmpc_orc.plant.signals import Exhaust, Values
from nmpc_orc.support.cache import cached
from nmpc_orc.support.digests import source_digest
from nmpc_orc.support.errors import InputError

VALVE_EXPONENT = 1.35
"""Passing the share x of the heat takes the valve position x ** this, as heat grows more slowly than the flow."""
_WALL_LAG_FACTOR = 6
"""The wall's lag is taken as this empirical multiple of its heat capacity over the two-phase conductance."""

T = TypeVar("T")
Curve = tuple[np.ndarray, np.ndarray]
"""The abscissae and the values of a piecewise linear function."""


@dataclass(frozen=True)
class TableGrid:
    """The steady states that are tabulated.

    Exhaust flows count in units of the flow whose heat above the boiling point would evaporate the pump's largest flow.
    """

    back_off_K: float = 5.0
    """The superheat is held this far above its minimum, which is about where the controllers run."""
    superheat_band_K: float = 0.1
    """It may be this much higher, which leaves the optimiser an interior."""
    temperature_rises_K: tuple[float, ...] = (70.0, 130.0, 200.0, 300.0)
    """The exhaust's temperatures, above the boiling point at the lowest pressure."""
    flow_range: tuple[float, float] = (0.3, 3.0)
    """The lowest and the highest exhaust flow."""
    flow_count: int = 8
    """The number of flows at each temperature, in geometric steps."""
    bypassing_valve_share: float = 0.99
    """A curve ends at the first point whose valve is below this share of its range, since more flow is bypassed."""
    free_pump_share: float = 0.99
    """The pump counts as saturated above this share of its largest flow."""
    hot_flow: float = 4.0
    """The flow for `hot_response`. At the highest temperature, it drives the plant to an upper limit."""
    nominal_pump_share: float = 0.65
    """The point for `response` is that nearest to this share of the pump's largest flow, without bypassing."""
    nominal_rise_K: float = 200.0
    """Its exhaust should also be about this far above the boiling point."""
    nominal_rise_scale_K: float = 500.0
    """Missing that by so much counts as much as the pump's whole range."""


_GRID = TableGrid()


@dataclass(frozen=True)
class FeedForward:
    """The table of one plant."""

    temperatures_K: tuple[float, ...]
    curves: tuple[Curve, ...]
    """For each temperature, the ratio of the pump's flow to the exhaust's, over the exhaust's flow."""
    speeds: Curve
    """The turbine's best speed over the pressure."""
    log_pressure_line: tuple[float, float]
    log_speed_line: tuple[float, float]
    """The slopes and intercepts of straight lines through the logarithms of best pressure and speed over the flow."""
    sheds_by_speeding_up: bool
    """Whether the speed's range reaches further above the best speed than below it."""
    response: Response
    """The response at the nominal point: part load, near the minimum superheat."""
    speed_zero_s: float
    """`Response.speed_zero_s` at the least flow, where it is longest."""
    hot_response: Response
    """The response where the exhaust is too strong, and an upper limit is active."""

    @property
    def rejected_J_kg(self) -> float:
        """The condenser's heat for each kilogram of fluid."""
        nominal = self.response.point
        return (nominal.outputs.fluid_heat_W - nominal.outputs.net_power_W) / nominal.inputs.pump_flow_kg_s

    def pump_flow(self, exhaust_flow_kg_s: float, temperature_K: float) -> float:
        """Return the flow that holds the superheat. It is extrapolated in temperature, and beyond the pump's range."""
        flows = [exhaust_flow_kg_s * interpolated(exhaust_flow_kg_s, *curve) for curve in self.curves]
        known_K, flow = self.temperatures_K, flows[0]
        for i in range(1, len(known_K)):
            share = (temperature_K - known_K[i - 1]) / (known_K[i] - known_K[i - 1])
            flow = where((i == 1) + (share > 0), flows[i - 1] + share * (flows[i] - flows[i - 1]), flow)
        return maximum(0.0, flow)

    def best_speed(self, now: Values) -> float:
        """Return the best speed for the turbine's pressure ratio, from readings or an observation."""
        lowest_Pa = self.response.point.model.plant.condenser.pressure_Pa
        # Without a sensor the outlet's pressure is missing or NaN, and `maximum` then returns its first argument.
        outlet_Pa = maximum(lowest_Pa, getattr(now, "condenser_pressure_Pa", lowest_Pa))
        return interpolated(now.pressure_Pa * lowest_Pa / outlet_Pa, *self.speeds)

    def best_pressure_Pa(self, flow_kg_s: float) -> float:
        """Return the pressure at which this flow gives the most power in a steady state."""
        slope, intercept = self.log_pressure_line
        return exp(intercept + slope * log(flow_kg_s))

    def best_speed_for_flow(self, flow_kg_s: float) -> float:
        """Return the speed of that steady state."""
        slope, intercept = self.log_speed_line
        return exp(intercept + slope * log(flow_kg_s))


def wall_lag_s(model: Model) -> float:
    """Return about how long the wall delays the exhaust's heat on its way to the fluid."""
    evaporator = model.plant.evaporator
    return _WALL_LAG_FACTOR * evaporator.wall_capacity_J_K / evaporator.two_phase_conductance_W_K


def least_nominal_flow(model: Model) -> float:
    """Return the least flow that the pump can deliver and at which the machine keeps the minimum pressure."""
    limits = model.plant.limits
    lowest = Isobar(model.fluid, limits.min_pressure_Pa)
    density = lowest.vapour_density(model.state_scale.excess_enthalpy_J_kg / 2)
    passed_kg_s = model.plant.machine.flow(limits.min_pressure_Pa, density, limits.min_turbine_speed_rpm)
    return maximum(limits.min_pump_flow_kg_s, passed_kg_s)


def feed_forward(model: Model) -> FeedForward:
    """Return the plant's table, from the cache if it is there.

    The table ignores the surroundings, and so has an ideal condenser. A warmer feed needs a little more flow, so that
    errs towards more superheat.
    """
    return _cached("feed-forward", model, _tabulate)


def steady_optima(model: Model) -> dict[float, list[SteadyState]]:
    """Return the steady optima behind the plant's table, by the exhaust's temperature."""
    return _cached("steady-optima", model, _solve_grid)


def _cached(kind: str, model: Model, compute: Callable[[Model], T]) -> T:
    model = model.without_surroundings or model
    code = source_digest("optimal", "controllers", "numerics")
    return cached(kind, (model.key, code), lambda: compute(model))


def _solve_grid(model: Model) -> dict[float, list[SteadyState]]:
    """Solve the steady optima on the grid. Raise an `InputError` if there is none."""
    limits = model.plant.limits
    boiling_K = Isobar(model.fluid, limits.min_pressure_Pa).saturation_temperature
    rows: dict[float, list[SteadyState]] = {}
    for rise_K in _GRID.temperature_rises_K:
        if row := _steady_optima_at(model, _unit_flow_kg_s(model, rise_K), boiling_K + rise_K):
            rows[boiling_K + rise_K] = row
    if not rows:
        raise InputError(
            f"Plant '{model.plant.name}' has no steady state at {limits.min_superheat_K + _GRID.back_off_K:g} K of "
            f"superheat within its limits. Check its {model.layout.machine} against the ranges of pump and pressure."
        )
    return rows


def _unit_flow_kg_s(model: Model, rise_K: float) -> float:
    """Return the unit in which `TableGrid` counts the flows of an exhaust that is this far above the boiling point."""
    limits = model.plant.limits
    largest_heat_W = limits.max_pump_flow_kg_s * Isobar(model.fluid, limits.min_pressure_Pa).dew_enthalpy
    return largest_heat_W / (model.plant.evaporator.exhaust_heat_capacity_J_kg_K * rise_K)


def _tabulate(model: Model) -> FeedForward:
    """Make the table's curves from the steady optima, and linearise the plant at two steady states."""
    limits = model.plant.limits
    boiling = Isobar(model.fluid, limits.min_pressure_Pa)
    rows = steady_optima(model)
    points = [point for row in rows.values() for point in row]
    speeds = [(point.outputs.pressure_Pa, point.inputs.turbine_speed_rpm) for point in points]
    median_rpm = np.median([speed for _, speed in speeds])
    nominal = min(points, key=lambda point: _distance_from_nominal(point, boiling.saturation_temperature))
    rise_K = _GRID.temperature_rises_K[-1]
    hot_exhaust = Exhaust(
        _GRID.hot_flow * _unit_flow_kg_s(model, rise_K), boiling.saturation_temperature + rise_K
    )
    hot = best_steady_state(model, hot_exhaust) or nominal
    # Where the pump is saturated, the pressure is set by the heat and no longer by the flow.
    free = [
        point
        for point in points
        if point.inputs.pump_flow_kg_s < _GRID.free_pump_share * limits.max_pump_flow_kg_s
    ]
    usual = [
        point for point in free if point.exhaust.temperature_K == nominal.exhaust.temperature_K
    ] or points
    steady = model.layout.Outputs(*np.transpose([point.outputs for point in usual]))
    return FeedForward(
        temperatures_K=tuple(rows),
        curves=tuple(
            _curve([_flow_ratio(point) for point in row], _GRID.flow_count) for row in rows.values()
        ),
        speeds=_curve(speeds, _GRID.flow_count * len(rows)),
        log_pressure_line=_line(np.log(steady.outlet_flow_kg_s), np.log(steady.pressure_Pa)),
        log_speed_line=_line(
            np.log(steady.outlet_flow_kg_s), np.log([point.inputs.turbine_speed_rpm for point in usual])
        ),
        sheds_by_speeding_up=bool(
            2 * median_rpm < limits.min_turbine_speed_rpm + limits.max_turbine_speed_rpm
        ),
        response=Response(nominal),
        speed_zero_s=_longest_speed_zero_s(nominal),
        hot_response=Response(hot),
    )


def _longest_speed_zero_s(nominal: SteadyState) -> float:
    """Scale the nominal point's zero to the least flow. Like the fluid's residence time, it is inverse to the flow."""
    least_kg_s = least_nominal_flow(nominal.model)
    return Response(nominal).speed_zero_s * nominal.inputs.pump_flow_kg_s / float(least_kg_s)


def _steady_optima_at(model: Model, unit_kg_s: float, temperature_K: float) -> list[SteadyState]:
    """Return the steady optima at one temperature, for rising flows up to the first that needs the bypass."""
    limits = model.plant.limits
    highest_superheat_K = limits.min_superheat_K + _GRID.back_off_K + _GRID.superheat_band_K
    points = []
    for flow in unit_kg_s * np.geomspace(*_GRID.flow_range, _GRID.flow_count):
        if point := best_steady_state(
            model, Exhaust(flow, temperature_K), _GRID.back_off_K, highest_superheat_K
        ):
            points.append(point)
            if point.inputs.bypass_valve < _GRID.bypassing_valve_share * limits.max_bypass_valve:
                break
    return points


def _flow_ratio(point: SteadyState) -> tuple[float, float]:
    """Return the exhaust flow that passes the bypass, and the pump's flow over it."""
    passing_kg_s = point.exhaust.mass_flow_kg_s * point.inputs.bypass_valve
    return passing_kg_s, point.inputs.pump_flow_kg_s / passing_kg_s


def _curve(points: list[tuple[float, float]], count: int) -> Curve:
    """Return a curve of `count` points. The last is repeated, so that similar plants share one traced controller."""
    abscissae, values = np.pad(sorted(points), ((0, count - len(points)), (0, 0)), "edge").T
    return abscissae, values


def _line(abscissae: np.ndarray, values: np.ndarray) -> tuple[float, float]:
    """Return the slope and the intercept of the least-squares line. Given only one point, it passes through that."""
    slope, intercept = np.linalg.lstsq(np.column_stack([abscissae, np.ones_like(abscissae)]), values)[0]
    return float(slope), float(intercept)


def _distance_from_nominal(point: SteadyState, boiling_K: float) -> float:
    pump_share = point.inputs.pump_flow_kg_s / point.model.plant.limits.max_pump_flow_kg_s
    rise_error_K = abs(point.exhaust.temperature_K - boiling_K - _GRID.nominal_rise_K)
    return (
        abs(pump_share - _GRID.nominal_pump_share)
        - point.inputs.bypass_valve
        + rise_error_K / _GRID.nominal_rise_scale_K
    )
