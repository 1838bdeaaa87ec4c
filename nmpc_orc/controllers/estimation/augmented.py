"""The estimators' model: the plant, its lagging sensors, and disturbance states that make control offset-free."""

import functools
import itertools
from collections.abc import Sequence

import casadi as ca
import numpy as np

from nmpc_orc.codegen.algebra import sqrt, vector
from nmpc_orc.controllers.estimation.readings import error_units
from nmpc_orc.optimal.problem.scaling import physical_state, scaled_state_range
from nmpc_orc.plant.components.cooling import FAN
from nmpc_orc.plant.layout import Layout
from nmpc_orc.plant.model import Model
from nmpc_orc.plant.path_limits import PathLimit
from nmpc_orc.plant.signals import Values, by_name, names_of
from nmpc_orc.scenarios.conditions import Conditions

# Each disturbance state is the logarithm of a factor on one parameter: (the mismatch that it covers, its
# drift per root second). The exhaust's heat capacity stands for the bias of the flow sensor.
DISTURBANCES = {
    "evaporator.exhaust_conductance_W_K": ("conductance", 2e-3),
    "evaporator.liquid_conductance_W_K": ("conductance", 1e-3),
    "evaporator.two_phase_conductance_W_K": ("conductance", 1e-3),
    "evaporator.vapour_conductance_W_K": ("conductance", 1e-3),
    "evaporator.wall_capacity_J_K": ("wall_capacity", 3e-4),
    "evaporator.exhaust_heat_capacity_J_kg_K": (None, 1e-3),
    "turbine.nozzle_area_m2": ("nozzle", 3e-4),
    "turbine.efficiency_factor": ("turbine_efficiency", 5e-4),
}
COOLING_DISTURBANCES = {
    "cooling.condenser_conductance_W_K": ("conductance", 1e-3),
    "cooling.radiator_conductance_W_K": ("conductance", 4e-3),
}

# Of each scaled state: its drift per root second, and its first standard deviation.
_OTHER_STATE = (2e-3, 0.2)
_STATES = {
    "pressure_Pa": (1e-3, 0.1),
    "liquid_length": (1e-3, 0.2),
    "vapour_length": (3e-3, 0.2),
    "excess_enthalpy_J_kg": (3e-3, 0.2),
    "vapour_wall_K": (1e-2, 0.5),
    "condenser_temperature_K": (1e-3, 0.1),
    "coolant_temperature_K": (2e-3, 0.05),
}
_READING_PRIOR, _LEAST_FACTOR_PRIOR, _LARGEST_FACTOR = 0.5, 0.03, 0.6
# No model fits even a perfect sensor exactly.
_LEAST_NOISE = {"outlet_temperature_K": 0.02, "turbine_power_W": 0.002, "exhaust_outlet_temperature_K": 0.1}
_OTHER_LEAST_NOISE, _LEAST_LAG_S = 0.003, 0.02


def disturbances(layout: Layout) -> dict[str, tuple[str | None, float]]:
    return DISTURBANCES | (COOLING_DISTURBANCES if FAN in layout.inputs else {})


@functools.cache
def parts(layout: Layout) -> tuple[slice, ...]:
    """Of the augmented state: the plant's scaled state, the scaled output readings, and the disturbances."""
    ends = itertools.accumulate(map(len, (layout.states, layout.measured, disturbances(layout))), initial=0)
    return tuple(itertools.starmap(slice, itertools.pairwise(ends)))


def limited_signals(layout: Layout) -> list[PathLimit]:
    """One limit for each field of `Uncertainty`."""
    return list({limit.spread: limit for limit in layout.path_limits}.values())


class AugmentedModel:
    def __init__(self, model: Model, conditions: Conditions) -> None:
        self.model, layout = model, model.layout
        self.size, sensors = self.factors.stop, [conditions.sensor(signal) for signal in layout.measured]
        self.constants = np.concatenate([[max(one.lag_s, _LEAST_LAG_S) for one in sensors], model.parameters])
        self._reading_scale = np.array([model.size(signal.scale) for signal in layout.measured])
        self._noise = np.array([sensor.noise for sensor in sensors])
        self._least_noise = np.array(by_name(names_of(layout.measured), _LEAST_NOISE, _OTHER_LEAST_NOISE))
        factors = [
            (drift, max(getattr(conditions.mismatch, part) / np.sqrt(3) if part else 0, _LEAST_FACTOR_PRIOR))
            for part, drift in disturbances(layout).values()
        ]
        states = by_name(names_of(layout.states), _STATES, _OTHER_STATE)
        self.drift, self.prior = np.transpose([*states, *[(0, _READING_PRIOR)] * len(sensors), *factors])
        self.low, self.high = np.outer([-1, 1], np.full(self.size, np.inf))
        self.low[self.plant], self.high[self.plant] = scaled_state_range(model)
        self.low[self.factors], self.high[self.factors] = -_LARGEST_FACTOR, _LARGEST_FACTOR

    def scaled(self, readings: Values) -> tuple[np.ndarray, np.ndarray]:
        """The output readings and their standard deviations."""
        values = vector(readings[: len(self.model.layout.measured)])
        noise = error_units(self.model.layout.measured, values) * self._noise / self._reading_scale
        return values / self._reading_scale, sqrt(noise**2 + self._least_noise**2)

    plant = property(lambda self: parts(self.model.layout)[0])
    sensed = property(lambda self: parts(self.model.layout)[1])
    factors = property(lambda self: parts(self.model.layout)[2])

    def corrected(self, factors: Sequence[float]) -> Model:
        """From the exponentials of the disturbance states."""
        return self.model.with_factors(dict(zip(disturbances(self.model.layout), factors, strict=True)))


@functools.cache
def equations(template: Model) -> ca.Function:
    """(state, inputs and disturbances, constants) -> (rates, the true outputs that the limits apply to)."""
    (model, parameters), layout = template.symbolic(), template.layout
    plant, readings, factors = parts(layout)
    z, lags = ca.SX.sym("z", factors.stop), ca.SX.sym("lags", len(layout.measured))
    drive = ca.SX.sym("drive", len(layout.inputs) + len(layout.disturbances))
    corrected = model.with_factors(
        dict(zip(disturbances(layout), ca.vertsplit(ca.exp(z[factors])), strict=True))
    )
    rates, outputs, _ = corrected.evaluate(physical_state(model, z[plant]), *_split(layout, drive))
    sensed = ca.vertcat(*(getattr(outputs, one.name) / model.size(one.scale) for one in layout.measured))
    all_rates = ca.vertcat(
        ca.vertcat(*rates) / ca.vertcat(*model.state_scale),
        (sensed - z[readings]) / lags,
        ca.SX.zeros(len(disturbances(layout))),
    )
    limited = ca.vertcat(*(getattr(outputs, limit.signal.name) for limit in limited_signals(layout)))
    return ca.Function("augmented", [z, drive, ca.vertcat(lags, parameters)], [all_rates, limited])


def _split(layout: Layout, drive: ca.SX) -> tuple[Values, Values]:
    values, count = ca.vertsplit(drive), len(layout.inputs)
    return values[:count], values[count:]
