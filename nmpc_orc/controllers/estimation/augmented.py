"""The estimators' model: the plant, its lagging sensors, and disturbance states that make control offset-free."""

import functools

import casadi as ca
import numpy as np

from nmpc_orc.controllers.estimation.readings import Readings
from nmpc_orc.optimal.scaling import physical_state, scaled_state_range
from nmpc_orc.plant.model import Model
from nmpc_orc.plant.polynomials import Expr
from nmpc_orc.plant.variables import Exhaust, Inputs
from nmpc_orc.scenarios.conditions import Conditions, Sensors
from nmpc_orc.support.compiled import compiled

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
PLANT, SENSED, FACTORS = slice(0, 7), slice(7, 11), slice(11, 11 + len(DISTURBANCES))
SIZE = FACTORS.stop

_STATE_DRIFT = (1e-3, 1e-3, 3e-3, 3e-3, 2e-3, 2e-3, 1e-2)
_STATE_PRIOR = (0.1, 0.2, 0.2, 0.2, 0.2, 0.2, 0.5)
_LEAST_FACTOR_PRIOR, _LARGEST_FACTOR = 0.03, 0.6
_LEAST_NOISE = (0.003, 0.02, 0.002, 0.1)  # no model fits even a perfect sensor exactly
_LEAST_LAG_S = 0.02


class AugmentedModel:
    """Its state is the plant's scaled state, the four scaled output readings, and the disturbances."""

    def __init__(self, model: Model, conditions: Conditions) -> None:
        self.model, self.conditions = model, conditions
        self.sensors = sensors = conditions.sensors or Sensors()
        self._outputs = (
            sensors.pressure,
            sensors.outlet_temperature,
            sensors.turbine_power,
            sensors.exhaust_outlet_temperature,
        )
        self.constants = np.concatenate(
            [[max(s.lag_s, _LEAST_LAG_S) for s in self._outputs], model.parameters]
        )
        self.reading_scale = np.array(_reading_scale(model))
        self.drift = np.concatenate(
            [_STATE_DRIFT, np.zeros(4), [drift for _, drift in DISTURBANCES.values()]]
        )
        mismatch = [getattr(conditions.mismatch, part) if part else 0 for part, _ in DISTURBANCES.values()]
        factors = np.maximum(np.divide(mismatch, np.sqrt(3)), _LEAST_FACTOR_PRIOR)
        self.prior = np.concatenate([_STATE_PRIOR, np.full(4, 0.5), factors])
        low, high = scaled_state_range(model)
        self.high = np.concatenate([high, np.full(4, np.inf), np.full(len(DISTURBANCES), _LARGEST_FACTOR)])
        self.low = np.concatenate([low, -self.high[SENSED.start :]])

    def scaled(self, readings: Readings) -> tuple[np.ndarray, np.ndarray]:
        """The output readings and their standard deviations."""
        values = np.array(readings[:4])
        relative = np.array([values[0], 1.0, values[2], 1.0])
        noise = relative * [sensor.noise for sensor in self._outputs] / self.reading_scale
        return values / self.reading_scale, np.hypot(noise, _LEAST_NOISE)

    def corrected(self, estimate: np.ndarray) -> Model:
        return self.model.with_factors(
            dict(zip(DISTURBANCES, np.exp(estimate[FACTORS]).tolist(), strict=True))
        )


@functools.cache
def equations(template: Model) -> ca.Function:
    """(state, inputs and exhaust, constants) -> (rates, the true outputs that the limits apply to)."""
    model, parameters = template.symbolic()
    z, drive, lags = ca.SX.sym("z", SIZE), ca.SX.sym("drive", 5), ca.SX.sym("lags", 4)
    corrected = model.with_factors(dict(zip(DISTURBANCES, ca.vertsplit(ca.exp(z[FACTORS])), strict=True)))
    inputs, exhaust = Inputs(*ca.vertsplit(drive[:3])), Exhaust(*ca.vertsplit(drive[3:]))
    rates, outputs, _ = corrected.evaluate(physical_state(model, z[PLANT]), inputs, exhaust)
    sensed = ca.vertcat(*(getattr(outputs, name) for name in Readings._fields[:4])) / ca.vertcat(
        *_reading_scale(model)
    )
    all_rates = ca.vertcat(
        ca.vertcat(*rates) / ca.vertcat(*model.state_scale),
        (sensed - z[SENSED]) / lags,
        ca.SX.zeros(len(DISTURBANCES)),
    )
    limited = ca.vertcat(
        outputs.superheat_K, outputs.outlet_temperature_K, outputs.pressure_Pa, outputs.turbine_power_W
    )
    return ca.Function("augmented", [z, drive, ca.vertcat(lags, parameters)], [all_rates, limited])


@functools.cache
def linearised(template: Model) -> ca.Function:
    """`equations` with the Jacobians in the state; that of the rates has one more column, for the exhaust's flow."""
    function = equations(template)
    z, drive, _ = arguments = function.sx_in()
    rates, limited = function(*arguments)
    results = [rates, ca.jacobian(rates, ca.vertcat(z, drive[3])).T, limited, ca.jacobian(limited, z).T]
    names = ["z", "drive", "constants"], ["rates", "slopes", "limited", "limited_slopes"]
    return compiled(
        ca.Function("estimator", arguments, list(map(ca.densify, results)), *names, {"cse": True})
    )


def _reading_scale(model: Model) -> tuple[Expr, ...]:
    return model.state_scale.pressure_Pa, 10.0, model.power_scale_W, 10.0
