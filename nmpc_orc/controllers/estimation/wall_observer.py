"""The observer of the wall's temperatures and the fluid's inventory, which runs in every mode.

It is a Luenberger observer with integral action around `wall_model`. That model is driven by the pump's command and by
the readings of pressure and exhaust. A wet wall then corrects itself, since it follows the boiling point within
seconds. Two thermocouples correct the rest, each only in as far as a flow reaches it. With the errors e_fluid and e_gas
(reading less prediction) at the outlets of fluid and exhaust,

    while fluid flows    heat into the wall       += (k_P e_fluid + k_I integral of e_fluid) * the fluid's duty
                         dT/dt of the dry cells   += e_fluid / dry_wall_time
                         d ln G_exhaust / dt       = -k_G e_gas
    while it does not    dT/dt of each cell       += e_gas / resting_wall_time * its influence on the gas's outlet

The first line fades at a high superheat. The gains are fixed. An extended Kalman filter would find no gain wherever
its model predicts a wet outlet, since the outlet's temperature then does not depend on the state.
"""

import itertools
import math
from dataclasses import dataclass

from nmpc_orc.codegen.algebra import clip, exp, expm1, is_finite, maximum, minimum, where
from nmpc_orc.controllers.estimation.wall_model import CellState, Saturation, stepped_cells
from nmpc_orc.controllers.interface import Context
from nmpc_orc.controllers.tuning import TuningConstants
from nmpc_orc.plant.components.exhaust_side import heat_exchange
from nmpc_orc.plant.fluid_fitting.wide_fit import fitted_wide_fluid
from nmpc_orc.plant.signals import Values


@dataclass(frozen=True)
class WallObserverTuning(TuningConstants):
    """The constants of the observer. Their values are empirical."""

    cells: int = 16
    """The number of cells. The vapour zone of normal operation should span more than one."""
    longest_step_s: float = 1.0
    """A longer sample is split into steps, but into no more than `most_steps`, which bounds the code's size."""
    most_steps: int = 3
    drawing_back_s: float = 10.0
    """The time constant with which a cold evaporator refills from the condenser."""

    flowing_pressure_shares: tuple[float, float] = (0.02, 0.25)
    """The fluid's thermocouple is ignored below the first share of the way from the condenser's pressure to the
    minimum pressure, and trusted fully above the second. Only a flow can keep up such a pressure."""
    flowing_pump_share: float = 0.1
    """It is also trusted fully while the pump delivers this share of its largest flow."""
    flowing_exhaust_share: float = 0.2
    """The exhaust's thermocouple is trusted fully above this share of the evaporator's reference flow."""
    largest_error_K: float = 20.0
    """A larger error counts as this much, since it says little more than its sign."""

    heat_gain_per_K: float = 0.008
    """The gain k_P, as a share of the fluid's duty."""
    informative_superheat_K: float = 20.0
    """Both terms are halved at this superheat, and fade beyond it. A hotter outlet shows the temperature of the dry
    wall, and hardly how long the wet one is."""
    integral_time_s: float = 120.0
    """The ratio k_P / k_I."""
    largest_integral: float = 0.2
    """The bound on the integral term, which only has to correct the errors of the heat balance."""
    dry_wall_time_s: float = 20.0
    """The time constant with which a dry wall follows the vapour's temperature."""
    resting_wall_time_s: float = 15.0
    """The same for the exhaust's temperature. It is long, since an error of the conductance looks the same."""
    conductance_gain_per_K_s: float = 2e-4
    """The gain k_G."""
    largest_log_conductance: float = 0.4
    """The bound on ln G_exhaust, which keeps the conductance between 0.67 and 1.5 times the model's."""

    largest_end_rise_K: float = 4.0
    """The tube's end is hotter than its last cell, by half the step from the cell before. A larger step than twice this
    marks the boiling front, and not a gradient."""
    least_rise_error: float = 0.05
    """The error of a rise of temperature that no sensor has seen, as a share of it. The conditions' mismatch of the
    wall's capacity and half that of the conductances are added."""


TUNING = WallObserverTuning()


class _OutputError:
    """The difference between one thermocouple's reading and its prediction, which has the same lag."""

    def __init__(self, lag_s: float, sample_s: float) -> None:
        self._lag_share = -math.expm1(-sample_s / lag_s) if lag_s else 1.0
        self._largest_K = TUNING.largest_error_K

    def start(self, reading_K: float) -> None:
        self.predicted_K = reading_K
        self.error_K = 0.0

    def update(self, reading_K: float, modelled_K: float, trust: float) -> None:
        """Weigh the error by the trust, from 0 to 1. It is zero while the sensor gives no reading."""
        lagged_K = self.predicted_K + self._lag_share * (modelled_K - self.predicted_K)
        # An untrusted sensor is taken as it reads, so that its prediction starts from there when the flow returns.
        predicted_K = where(trust > 0, lagged_K, reading_K)
        self.predicted_K = where(is_finite(predicted_K), predicted_K, modelled_K)
        error_K = clip(reading_K - self.predicted_K, -self._largest_K, self._largest_K)
        self.error_K = where(is_finite(reading_K), trust * error_K, 0.0)


class WallObserver:
    """The observer, whose methods run on numbers and can also be traced (`codegen.tracing`).

    Attributes:
        cells: The estimate, from the fluid's inlet to its outlet.
        saturation: The fluid's properties at the measured pressure.
        under_pressure: A weight from 0 to 1, by which the pressure shows that fluid passes the outlet.
        flowing: The same by the pressure or the pump. It is the trust in the fluid's thermocouple.
    """

    def __init__(self, context: Context) -> None:
        self._tuning = tuning = TUNING
        self._context = context
        self.fluid = fitted_wide_fluid(context.model.plant)
        self._steps = min(math.ceil(context.sample_time_s / tuning.longest_step_s), tuning.most_steps)
        sensors = {signal.name: context.conditions.sensor(signal) for signal in context.model.layout.measured}
        self._fluid_outlet = _OutputError(sensors["outlet_temperature_K"].lag_s, context.sample_time_s)
        self._gas_outlet = _OutputError(sensors["exhaust_outlet_temperature_K"].lag_s, context.sample_time_s)
        mismatch = context.conditions.mismatch
        self._rise_error = tuning.least_rise_error + mismatch.wall_capacity + mismatch.conductance / 2

    def start(self, readings: Values, inputs: Values) -> None:
        """Start from a steady flow if the pump runs. Otherwise all is at rest at the outlet's temperature.

        Fluid at rest that is not superheated is taken to be liquid, since a flooded evaporator is the dangerous case.
        """
        evaporator, count = self._context.model.plant.evaporator, self._tuning.cells
        self.saturation = saturation = Saturation.at(self.fluid, readings.pressure_Pa)
        self._weigh_flow(readings, inputs)
        superheat_K = readings.outlet_temperature_K - saturation.temperature_K
        plant = self._context.model.plant
        is_vapour = superheat_K > plant.protection.trip_superheat * plant.limits.min_superheat_K
        outlet_J_kg = where(
            is_vapour,
            saturation.dew_J_kg + superheat_K * saturation.vapour_J_kg_K,
            saturation.bubble_J_kg + minimum(superheat_K, 0.0) * saturation.liquid_J_kg_K,
        )
        is_steady = is_vapour * (inputs.pump_flow_kg_s > 0)
        ends_J_kg = [outlet_J_kg * (1 - is_steady * (1 - number / count)) for number in range(count + 1)]
        above_fluid_K = is_steady * inputs.pump_flow_kg_s * outlet_J_kg / evaporator.two_phase_conductance_W_K
        self.cells = [
            CellState(
                saturation.temperature_at(downstream) + above_fluid_K,
                downstream,
                evaporator.fluid_volume_m3 / count * saturation.mean_density(upstream, downstream),
            )
            for upstream, downstream in itertools.pairwise(ends_J_kg)
        ]
        self._fluid_outlet.start(readings.outlet_temperature_K)
        self._gas_outlet.start(readings.exhaust_outlet_temperature_K)
        self._integral = 0.0
        self._log_conductance = 0.0
        self._last_seen_K = readings.outlet_temperature_K
        self._exhaust = readings.exhaust

    def update(self, readings: Values, inputs: Values) -> None:
        """Advance over the sample that has passed under these inputs, and compare with the readings at its end."""
        tuning, sample_s = self._tuning, self._context.sample_time_s
        self.saturation = Saturation.at(self.fluid, readings.pressure_Pa)
        self._weigh_flow(readings, inputs)
        flow_kg_s, inlet_K = (
            (before + now) / 2 for before, now in zip(self._exhaust, readings.exhaust, strict=True)
        )
        self._exhaust = readings.exhaust
        flow_kg_s *= inputs.bypass_valve
        evaporator = self._context.model.plant.evaporator
        for _ in range(self._steps):
            gas_outlet_K = self._heat_walls(flow_kg_s, inlet_K, inputs.pump_flow_kg_s, sample_s / self._steps)
            drawn_back_share = (self.flowing == 0) * -expm1(-sample_s / self._steps / tuning.drawing_back_s)
            self.cells = stepped_cells(
                evaporator,
                self.saturation,
                self.cells,
                inputs.pump_flow_kg_s,
                drawn_back_share,
                sample_s / self._steps,
            )

        fluid_outlet_K = self.saturation.temperature_at(self.cells[-1].enthalpy_J_kg)
        self._fluid_outlet.update(readings.outlet_temperature_K, fluid_outlet_K, self.flowing)
        trusted_kg_s = tuning.flowing_exhaust_share * evaporator.exhaust_reference_flow_kg_s
        gas_trust = minimum(flow_kg_s / trusted_kg_s, 1.0)
        self._gas_outlet.update(readings.exhaust_outlet_temperature_K, gas_outlet_K, gas_trust)
        self._integrate_errors()
        unseen_K = readings.outlet_temperature_K - self._last_seen_K
        self._last_seen_K += self.flowing * where(is_finite(unseen_K), unseen_K, 0.0)

    @property
    def mean_wall_K(self) -> float:
        return sum(cell.wall_K for cell in self.cells) / len(self.cells)

    @property
    def hottest_wall_K(self) -> float:
        return maximum(*(cell.wall_K for cell in self.cells))

    @property
    def hottest_wall_error_K(self) -> float:
        """The error to allow for in `hottest_wall_K`. It grows with the distance from the last trusted reading."""
        half_step_K = (self.cells[-1].wall_K - self.cells[-2].wall_K) / 2
        unseen_K = maximum(self.hottest_wall_K - self._last_seen_K, 0.0)
        return clip(half_step_K, 0.0, self._tuning.largest_end_rise_K) + self._rise_error * unseen_K

    @property
    def fluid_mass_kg(self) -> float:
        return sum(cell.mass_kg for cell in self.cells)

    def _weigh_flow(self, readings: Values, inputs: Values) -> None:
        """Set `under_pressure` and `flowing`."""
        tuning, plant = self._tuning, self._context.model.plant
        lowest_Pa = plant.condenser.pressure_Pa
        # Without a sensor the condenser's pressure is missing or NaN, and `maximum` then returns its first argument.
        outlet_Pa = maximum(lowest_Pa, getattr(readings, "condenser_pressure_Pa", lowest_Pa))
        share = (readings.pressure_Pa - outlet_Pa) / (plant.limits.min_pressure_Pa - lowest_Pa)
        low, high = tuning.flowing_pressure_shares
        by_pump = inputs.pump_flow_kg_s / (tuning.flowing_pump_share * plant.limits.max_pump_flow_kg_s)
        self.under_pressure = clip((share - low) / (high - low), 0.0, 1.0)
        self.flowing = clip(by_pump, self.under_pressure, 1.0)

    def _heat_walls(self, flow_kg_s: float, gas_K: float, pump_flow_kg_s: float, step_s: float) -> float:
        """Add one step's exhaust heat and corrections to the walls. Return the exhaust's outlet temperature."""
        tuning, count = self._tuning, len(self.cells)
        evaporator = self._context.model.plant.evaporator
        capacity_rate, transfer_units = heat_exchange(evaporator, flow_kg_s)
        passing = exp(-transfer_units * exp(self._log_conductance) / count)
        fluid_error_K, gas_error_K = self._fluid_outlet.error_K, self._gas_outlet.error_K
        heat_error_K = self._heat_error_K()
        duty_W = pump_flow_kg_s * self.saturation.dew_J_kg
        correction_W = duty_W * (tuning.heat_gain_per_K * heat_error_K + self._integral)
        dry_K = -fluid_error_K * expm1(-step_s / tuning.dry_wall_time_s)
        resting_K = -(1 - self.flowing) * gas_error_K * expm1(-step_s / tuning.resting_wall_time_s)
        for number in reversed(range(count)):
            cell = self.cells[number]
            cooling_K = (gas_K - cell.wall_K) * (1 - passing)
            gas_K -= cooling_K
            loss_W = evaporator.ambient_conductance_W_K * (cell.wall_K - evaporator.ambient_temperature_K)
            heat_W = count * capacity_rate * cooling_K - loss_W + correction_W
            correction_K = (
                dry_K * (cell.enthalpy_J_kg > self.saturation.dew_J_kg) + resting_K * passing**number
            )
            self.cells[number] = cell._replace(
                wall_K=cell.wall_K + heat_W * step_s / evaporator.wall_capacity_J_K + correction_K
            )
        return gas_K

    def _heat_error_K(self) -> float:
        """Return the part of e_fluid that is put down to the heat balance, by the lower of the two superheats."""
        outlet = self._fluid_outlet
        lower_K = outlet.predicted_K + minimum(outlet.error_K, 0.0)
        superheat_K = maximum(lower_K - self.saturation.temperature_K, 0.0)
        return outlet.error_K / (1 + (superheat_K / self._tuning.informative_superheat_K) ** 2)

    def _integrate_errors(self) -> None:
        tuning, sample_s = self._tuning, self._context.sample_time_s
        gas_error_K = self._gas_outlet.error_K
        self._integral = clip(
            self._integral
            + tuning.heat_gain_per_K * self._heat_error_K() * sample_s / tuning.integral_time_s,
            -tuning.largest_integral,
            tuning.largest_integral,
        )
        self._log_conductance = clip(
            self._log_conductance - self.flowing * tuning.conductance_gain_per_K_s * gas_error_K * sample_s,
            -tuning.largest_log_conductance,
            tuning.largest_log_conductance,
        )
