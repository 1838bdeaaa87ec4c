"""The augmented model that both estimators use: the plant, its lagging sensors, and uncertain parameters.

The augmented state is z = (x, s, a), where x is the plant's scaled state. With inputs u and disturbances d,

    dx/dt = f(x, u, d; theta exp(a))
    ds/dt = (g(x, u, d; theta exp(a)) - s) / lag        the scaled reading of each measured output g
    da/dt = 0                                           the log-factor on each estimated parameter theta

and process noise drives x and a. The log-factors are the integrating disturbance states of offset-free control: a
controller that predicts with the corrected parameters has no steady offset from what the sensors read.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np

from nmpc_orc.codegen.algebra import sqrt, vector
from nmpc_orc.controllers.estimation.readings import error_units
from nmpc_orc.controllers.estimation.tuning import FILTER_TUNING
from nmpc_orc.optimal.problem.scaling import physical_state, scaled_state_range
from nmpc_orc.plant.components.component import ComponentError
from nmpc_orc.plant.layout import Layout
from nmpc_orc.plant.model import Model
from nmpc_orc.plant.path_limits import PathLimit
from nmpc_orc.plant.signals import Values, by_name, names_of
from nmpc_orc.plant.uncertainty import UncertainParameter
from nmpc_orc.scenarios.conditions import Conditions, Mismatch
from nmpc_orc.support.errors import suggestion


class StateSlices(NamedTuple):
    """The positions of x, s and a in the augmented state."""

    plant: slice
    sensors: slice
    factors: slice


@functools.cache
def state_slices(layout: Layout) -> StateSlices:
    sizes = len(layout.states), len(layout.measured), len(layout.estimated_parameters)
    ends = itertools.accumulate(sizes, initial=0)
    return StateSlices(*itertools.starmap(slice, itertools.pairwise(ends)))


@functools.cache
def estimated_keys(layout: Layout) -> tuple[str, ...]:
    """Return the dotted keys of the estimated parameters, in the order of their log-factors."""
    return tuple(parameter.key for parameter in layout.estimated_parameters)


def limited_signals(layout: Layout) -> list[PathLimit]:
    """Return one constraint for each field of the layout's `Uncertainty`."""
    return list({limit.uncertainty_field: limit for limit in layout.path_limits}.values())


def largest_error(parameter: UncertainParameter, mismatch: Mismatch) -> float:
    """Return the bound that a model mismatch puts on a parameter's relative error."""
    if parameter.mismatch is None:
        return 0.0
    if not hasattr(mismatch, parameter.mismatch):
        raise ComponentError(
            f"The uncertain parameter '{parameter.key}' names the mismatch '{parameter.mismatch}', which conditions "
            f"do not have. {suggestion(parameter.mismatch, vars(mismatch))}"
        )
    return getattr(mismatch, parameter.mismatch)


class AugmentedModel:
    """The numbers of the augmented model under given conditions. `equations` has its symbolic part.

    Attributes:
        constants: The sensors' lags and then the model's parameters, as `equations` takes them.
        process_noise: The standard deviation that each entry of z gains per root second.
        initial_std: The standard deviation of each entry's error at the start.
        reading_scale: The scale of each measured output.
        low, high: The bounds on z.
    """

    def __init__(self, model: Model, conditions: Conditions) -> None:
        """Collect the noise models from the components' declarations and from the conditions."""
        self.model = model
        layout, tuning = model.layout, FILTER_TUNING
        self.size = self.slices.factors.stop
        sensors = [conditions.sensor(signal) for signal in layout.measured]
        lags_s = [max(sensor.lag_s, tuning.min_sensor_lag_s) for sensor in sensors]
        self.constants = np.concatenate([lags_s, model.parameters])
        self.reading_scale = np.array([model.size(signal.scale) for signal in layout.measured])
        self._noise = np.array([sensor.noise for sensor in sensors])
        self._noise_floors = np.array(
            by_name(names_of(layout.measured), tuning.noise_floors, tuning.default_noise_floor)
        )

        # Each row holds the process noise and the initial standard deviation of one entry of z.
        rows: list[tuple] = [signal.uncertainty for signal in layout.states]
        rows += [(0, tuning.reading_initial_std)] * len(sensors)
        for parameter in layout.estimated_parameters:
            # An error that is uniform within +-e has the standard deviation e / sqrt(3).
            error_std = largest_error(parameter, conditions.mismatch) / np.sqrt(3)
            rows.append((parameter.process_noise, max(error_std, tuning.min_factor_initial_std)))
        self.process_noise, self.initial_std = np.transpose(rows)

        plant, _, factors = self.slices
        self.low, self.high = np.outer([-1, 1], np.full(self.size, np.inf))
        self.low[plant], self.high[plant] = scaled_state_range(model)
        self.low[factors], self.high[factors] = -tuning.max_log_factor, tuning.max_log_factor

    @property
    def slices(self) -> StateSlices:
        return state_slices(self.model.layout)

    def scaled_readings(self, readings: Values) -> tuple[np.ndarray, np.ndarray]:
        """Return the scaled readings of the measured outputs, and the standard deviations of their noise."""
        measured = self.model.layout.measured
        values = vector(readings[: len(measured)])
        noise = error_units(measured, values) * self._noise / self.reading_scale
        return values / self.reading_scale, sqrt(noise**2 + self._noise_floors**2)

    def corrected(self, factors: Sequence[float]) -> Model:
        """Return the model with each estimated parameter multiplied by its factor, exp(a)."""
        return _with_factors(self.model, factors)


@functools.cache
def equations(template: Model) -> ca.Function:
    """Make the function (z, inputs and disturbances, constants) -> (dz/dt, the outputs that are constrained)."""
    model, parameters = template.symbolic()
    layout = template.layout
    plant, sensors, factors = state_slices(layout)
    z = ca.SX.sym("z", factors.stop)
    lags_s = ca.SX.sym("lags", len(layout.measured))
    u = ca.SX.sym("u", len(layout.inputs))
    d = ca.SX.sym("d", len(layout.disturbances))

    corrected = _with_factors(model, ca.vertsplit(ca.exp(z[factors])))
    rates, outputs, _ = corrected.evaluate(physical_state(model, z[plant]), ca.vertsplit(u), ca.vertsplit(d))
    measured = ca.vertcat(
        *(getattr(outputs, signal.name) / model.size(signal.scale) for signal in layout.measured)
    )
    all_rates = ca.vertcat(
        ca.vertcat(*rates) / ca.vertcat(*model.state_scale),
        (measured - z[sensors]) / lags_s,
        ca.SX.zeros(len(layout.estimated_parameters)),
    )
    constrained = ca.vertcat(*(getattr(outputs, limit.signal.name) for limit in limited_signals(layout)))
    return ca.Function(
        "augmented", [z, ca.vertcat(u, d), ca.vertcat(lags_s, parameters)], [all_rates, constrained]
    )


def _with_factors(model: Model, factors: Sequence[float]) -> Model:
    return model.with_factors(dict(zip(estimated_keys(model.layout), factors, strict=True)))
