"""CoolProp's equation of state for a plant's fluid. Only the fits import this, as CoolProp is slow to import."""

import contextlib
from collections.abc import Sequence
from typing import NamedTuple

import CoolProp
import numpy as np
from CoolProp.CoolProp import get_global_param_string
from scipy.optimize import newton

from nmpc_orc.plant.fluids.expansion import expansion_work
from nmpc_orc.plant.parameters import Plant
from nmpc_orc.support.errors import InputError, suggestion

MAX_REDUCED_PRESSURE_LIMIT = 0.8
"""The highest maximum pressure, as a fraction of the critical one.

Nearer the critical point the two-phase zone loses its meaning, and the fits lose their accuracy.
"""
_LEAST_VOLUME_RATIO = 1.05
"""A polytropic exponent is found for at least this ratio. At 1 there is no work from which to find it."""


class ReferenceState(NamedTuple):
    """A thermodynamic state according to CoolProp, in SI units."""

    temperature: float
    density: float
    enthalpy: float
    entropy: float


class ReferenceFluid:
    """A plant's fluid according to CoolProp, in SI units, with enthalpy counted from the condenser's outlet."""

    def __init__(self, plant: Plant) -> None:
        self._state = _pure_fluid(plant)
        self.critical_pressure = self._state.p_critical()
        self.max_temperature = self._state.Tmax()
        self._enthalpy_origin = 0.0
        self._check_limits(plant)
        condenser = plant.condenser
        temperature = self.saturated(condenser.pressure_Pa, 0).temperature - condenser.subcooling_K
        self._enthalpy_origin = self.liquid(condenser.pressure_Pa, temperature).enthalpy
        self.condensate = self.liquid(condenser.pressure_Pa, temperature)

    def saturated(self, pressure: float, quality: float) -> ReferenceState:
        return self._point(CoolProp.PQ_INPUTS, pressure, quality)

    def liquid(self, pressure: float, temperature: float) -> ReferenceState:
        return self._point(CoolProp.PT_INPUTS, pressure, temperature, CoolProp.iphase_liquid)

    def vapour(self, pressure: float, temperature: float) -> ReferenceState:
        return self._point(CoolProp.PT_INPUTS, pressure, temperature, CoolProp.iphase_gas)

    def at_enthalpy(self, pressure: float, enthalpy: float) -> ReferenceState:
        return self._flash(pressure, "enthalpy", enthalpy)

    def at_entropy(self, pressure: float, entropy: float) -> ReferenceState:
        return self._flash(pressure, "entropy", entropy)

    def _flash(self, pressure: float, name: str, value: float) -> ReferenceState:
        """Find the state with this enthalpy or entropy, by the secant method on the temperature.

        CoolProp's own flash routines fail at scattered points of the compressed liquid.
        """
        bubble, dew = self.saturated(pressure, 0), self.saturated(pressure, 1)
        quality = (value - getattr(bubble, name)) / (getattr(dew, name) - getattr(bubble, name))
        if 0 <= quality <= 1:
            return self.saturated(pressure, quality)
        phase, step = (self.liquid, -1.0) if quality < 0 else (self.vapour, 1.0)
        start = dew.temperature + step
        temperature = newton(
            lambda t: getattr(phase(pressure, t), name) - value, start, x1=start + step, tol=1e-9
        )
        return phase(pressure, temperature)

    def _point(self, pair: int, first: float, second: float, phase: int | None = None) -> ReferenceState:
        state = self._state
        state.specify_phase(CoolProp.iphase_not_imposed if phase is None else phase)
        state.update(pair, first, second)
        return ReferenceState(
            state.T(), state.rhomass(), state.hmass() - self._enthalpy_origin, state.smass()
        )

    def _check_limits(self, plant: Plant) -> None:
        """Raise an `InputError` that states the fix if the plant's constraints do not suit its fluid."""
        limits, condenser, fluid = plant.limits, plant.condenser, plant.fluid

        def require(holds: bool, key: str, problem: str) -> None:
            if not holds:
                raise InputError(f"Plant '{plant.name}': {key} {problem}")

        highest_pressure = MAX_REDUCED_PRESSURE_LIMIT * self.critical_pressure
        require(
            limits.max_pressure_Pa <= highest_pressure,
            "limits.max_pressure_Pa",
            f"is too near or above {fluid}'s critical pressure ({self.critical_pressure:.4g} Pa). "
            f"Set it to {highest_pressure:.4g} or less.",
        )
        require(
            limits.max_outlet_temperature_K <= self.max_temperature,
            "limits.max_outlet_temperature_K",
            f"is beyond {fluid}'s equation of state. Set it to {self.max_temperature:g} or less.",
        )
        key, outlet_Pa = "condenser.pressure_Pa", condenser.pressure_Pa
        if plant.cooling:
            key, outlet_Pa = "cooling.max_condenser_pressure_Pa", plant.cooling.max_condenser_pressure_Pa
            require(
                outlet_Pa >= 1.05 * condenser.pressure_Pa,
                key,
                f"leaves the pressure no room to move. Set it to {1.05 * condenser.pressure_Pa:.4g} "
                "(1.05 x condenser.pressure_Pa) or more.",
            )
        require(
            limits.min_pressure_Pa >= 1.5 * outlet_Pa,
            "limits.min_pressure_Pa",
            f"is too low to choke the nozzle. Set it to {1.5 * outlet_Pa:.4g} (1.5 x {key}) or more.",
        )
        freezing = self._state.Tmin()
        lowest_pressure = self._saturation_pressure(freezing + condenser.subcooling_K)
        require(
            condenser.pressure_Pa > lowest_pressure,
            "condenser.pressure_Pa",
            f"less condenser.subcooling_K puts {fluid} below {freezing:g} K, where its equation of state "
            "ends. Raise the pressure or subcool less.",
        )
        coolest_outlet = self.saturated(limits.min_pressure_Pa, 1).temperature + limits.min_superheat_K
        require(
            limits.max_outlet_temperature_K > coolest_outlet,
            "limits.max_outlet_temperature_K",
            f"leaves no room for superheat at the lowest pressure. Set it above {coolest_outlet:.1f}.",
        )

    def _saturation_pressure(self, temperature: float) -> float:
        self._state.update(CoolProp.QT_INPUTS, 0, min(temperature, 0.99 * self._state.T_critical()))
        return self._state.p()


def expansion(plant: Plant, points: Sequence[tuple[float, float, float]]) -> np.ndarray:
    """Return a row with the superheat, the inlet's density and the isentropic enthalpy drop for each point.

    A point is an inlet pressure, an inlet temperature and an outlet pressure, and may violate the plant's constraints.
    A value that CoolProp cannot give is NaN.
    """
    state = _pure_fluid(plant)
    found = np.full((len(points), 3), np.nan)
    for row, (inlet_Pa, inlet_K, outlet_Pa) in zip(found, points, strict=True):
        with contextlib.suppress(ValueError):
            state.update(CoolProp.PQ_INPUTS, min(inlet_Pa, 0.999 * state.p_critical()), 1)
            row[0] = inlet_K - state.T()
            state.update(CoolProp.PT_INPUTS, inlet_Pa, inlet_K)
            row[1], enthalpy = state.rhomass(), state.hmass()
            state.update(CoolProp.PSmass_INPUTS, outlet_Pa, state.smass())
            row[2] = enthalpy - state.hmass()
    return found


def machine_ports(plant: Plant, inlets: Sequence[tuple[float, float]]) -> dict[str, np.ndarray]:
    """Return what the `ports` hook of the plant's machine gives, by CoolProp, for these pressures and temperatures."""
    if not plant.expander:
        return {}
    return {"polytropic_exponent": polytropic_exponents(plant, inlets, plant.expander.volume_ratio)}


def polytropic_exponents(
    plant: Plant, inlets: Sequence[tuple[float, float]], volume_ratio: float
) -> np.ndarray:
    """Return the exponent k for which `expansion_work` equals the work of the isentrope, for each inlet.

    An inlet is a pressure and a temperature. A value that CoolProp cannot give is NaN.
    """
    state = _pure_fluid(plant)
    ratio = max(volume_ratio, _LEAST_VOLUME_RATIO)
    found = np.full(len(inlets), np.nan)
    for index, (inlet_Pa, inlet_K) in enumerate(inlets):
        with contextlib.suppress(ValueError, RuntimeError):
            state.update(CoolProp.PT_INPUTS, inlet_Pa, inlet_K)
            density, energy = state.rhomass(), state.umass()
            state.update(CoolProp.DmassSmass_INPUTS, density / ratio, state.smass())
            work = (energy - state.umass()) * density / inlet_Pa
            found[index] = newton(lambda k, work=work: expansion_work(k, ratio) - work, 1.0, tol=1e-9)
    return found


def _pure_fluid(plant: Plant) -> CoolProp.AbstractState:
    """Return CoolProp's state object for the plant's fluid, or raise an `InputError` with a suggestion."""
    try:
        state = CoolProp.AbstractState("HEOS", plant.fluid)
        if state.fluid_param_string("pure") == "true":
            return state
    except ValueError:
        pass
    others = [name for name in get_global_param_string("FluidsList").split(",") if name != plant.fluid]
    raise InputError(
        f"Plant '{plant.name}': fluid '{plant.fluid}' is not a pure fluid that CoolProp knows. "
        + suggestion(plant.fluid, others)
    )
