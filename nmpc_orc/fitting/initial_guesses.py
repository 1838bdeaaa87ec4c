"""The guesses from which a fit of the whole plant starts: the machine's size, and each stretch's initial state."""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from nmpc_orc.fitting.stretches import STRETCH_TUNING, Stretch
from nmpc_orc.optimal.rough_states import state_for_outlet
from nmpc_orc.plant.fluids.nominal import Isobar
from nmpc_orc.plant.model import Model


@dataclass(frozen=True)
class InitialStateTuning:
    """The constants of the guess of an initial state. They are empirical, and the fit corrects the guess."""

    median_samples: int = 3
    """A sensor's initial value is the median of this many samples, so that one spike does no harm."""
    averaged_steps: int = 20
    """The inputs and disturbances are averaged over this many steps of the grid."""
    assumed_superheat_K: float = 25.0
    """It is used if the outlet temperature is not measured."""
    pressure_factors: tuple[float, float] = (1.05, 0.95)
    """They multiply the lower and upper ends of the property fits, to keep the guessed pressure well inside."""


_TUNING = InitialStateTuning()


def size_log_factor(model: Model, stretches: Sequence[Stretch]) -> float:
    """Return log(size / start) for which the machine passes the mean pump flow at the measured pressure.

    It is 0 if the pressure is not measured.
    """
    ratios = []
    for stretch in stretches:
        if pressure := stretch.samples.get("pressure_Pa"):
            inputs = model.layout.Inputs(*stretch.inputs.T)
            passed_kg_s = machine_flow(
                model, float(np.median(pressure.values)), inputs.turbine_speed_rpm.mean()
            )
            ratios.append(inputs.pump_flow_kg_s.mean() / passed_kg_s)
    return float(np.log(np.median(ratios))) if ratios else 0.0


def initial_state(model: Model, stretch: Stretch) -> np.ndarray:
    """Guess a scaled state that has the pressure and outlet temperature of the stretch's first samples.

    If the pressure is not measured, it is the one at which the machine passes the pump's flow.
    """
    measured = {
        name: float(np.median(samples.values[: _TUNING.median_samples]))
        for name, samples in stretch.samples.items()
    }
    inputs = model.layout.Inputs(*stretch.inputs[: _TUNING.averaged_steps].mean(axis=0))
    disturbances = stretch.disturbances[: _TUNING.averaged_steps].mean(axis=0)
    low_Pa = _TUNING.pressure_factors[0] * model.fluid.range.min_pressure_Pa
    high_Pa = _TUNING.pressure_factors[1] * model.fluid.range.max_pressure_Pa
    passed_at = functools.partial(machine_flow, model, speed_rpm=inputs.turbine_speed_rpm)
    flow_kg_s = np.clip(inputs.pump_flow_kg_s, passed_at(low_Pa), passed_at(high_Pa))
    pressure_Pa = measured.get("pressure_Pa") or brentq(lambda p: passed_at(p) - flow_kg_s, low_Pa, high_Pa)
    pressure_Pa = np.clip(pressure_Pa, low_Pa, high_Pa)
    boiling_K = Isobar(model.fluid, pressure_Pa).saturation_temperature
    outlet_K = measured.get("outlet_temperature_K", boiling_K + _TUNING.assumed_superheat_K)
    outlet_K = max(outlet_K, boiling_K + STRETCH_TUNING.min_superheat_K)
    # Rigs rarely measure the condenser's heat. It is about what condensing the flow releases.
    readings = measured | {"condenser_heat_W": flow_kg_s * model.fluid.dew_enthalpy[0]}
    state = state_for_outlet(
        model, pressure_Pa, outlet_K, inputs, disturbances, _measured_states(model, readings)
    )
    return np.divide(state, model.state_scale)


def _measured_states(model: Model, readings: Mapping[str, float]) -> dict[str, float]:
    """Return the states that the components derive from their sensors, unless a reading that one needs is missing."""
    outputs = model.layout.Outputs(*(readings.get(signal.name, math.nan) for signal in model.layout.outputs))
    return {name: value for name, value in model.states_seen(outputs).items() if math.isfinite(value)}


def machine_flow(model: Model, pressure_Pa: float, speed_rpm: float) -> float:
    """Return the machine's mass flow at this pressure and speed, for vapour with a typical superheat."""
    density = Isobar(model.fluid, pressure_Pa).vapour_density(model.state_scale.excess_enthalpy_J_kg)
    return model.plant.machine.flow(pressure_Pa, density, speed_rpm)
