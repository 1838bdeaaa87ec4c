"""Checks of a rig's log against physics. They need no fitted parameter, and hold for any machine.

Each looks at the samples in which the rig runs, and compares one of these pairs:

    outlet temperature                  >  saturation temperature            while the machine makes power
    m_fluid (h_dew - h_bubble)          <  valve m_exhaust c (T_exhaust - T_saturation)      the pinch point
    m_fluid h_dew                       <  m_exhaust c (T_exhaust - T_exhaust,out)           the energy balance
    machine's power                     <  m_fluid dh_isentropic                             the second law
    outlet temperature, T_exhaust,out   <  T_exhaust
    condenser's pressure                <  evaporator's pressure

The heats are means over the whole log, with an allowance for what the wall may have given up. One more check is a
trend: the share of the exhaust's heat that reaches the fluid must not rise as the valve closes.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from nmpc_orc.logs.column_units import INVERTED
from nmpc_orc.logs.units import STANDARD_ATMOSPHERE_PA
from nmpc_orc.plant.fluids.nominal import Isobar
from nmpc_orc.plant.model import Model
from nmpc_orc.scenarios.rig_log import RigLog
from nmpc_orc.support.terms import term


@dataclass(frozen=True)
class PhysicsTuning:
    """The margins of the checks. They are empirical, and wide enough for the errors of usual sensors."""

    step_s: float = 1.0
    """A time series is checked at this spacing."""
    least_duration_s: float = 15.0
    """A finding in a time series must hold for this long. Sensors lag by a few seconds."""
    running_power_share: float = 0.05
    """The machine makes power above this share of the model's power scale."""
    stopped_share: float = 0.1
    """The pump or the machine stands still below this share of the plant's lower limit."""
    margin_K: float = 3.0
    """A temperature must be on the wrong side of another by this much."""
    wet_share: float = 0.2
    """If the outlet is below saturation for a larger share of the running time, the other samples are in doubt too."""
    heat_factor: float = 1.3
    """A heat or a power must exceed its bound by this factor."""
    missing_heat_factor: float = 2.5
    """The exhaust must give this many times what the fluid takes. Losses and a warming wall explain less."""
    wall_drop_K: float = 30.0
    """The wall may cool by this much, and by twice the fall of the boiling point. A heavier wall is allowed for."""
    largest_wall_drop_K: float = 100.0
    """Without any exhaust, the wall's heat lasts until it has cooled by this much."""
    block_s: float = 60.0
    """The trend with the valve is taken from means over this time, which is about the wall's time constant."""
    least_blocks: int = 4
    """It needs so many of those means, or steady points."""
    valve_range: float = 0.1
    """The valve must move by this much among them."""
    valve_correlation: float = -0.8
    """The heat's share must follow the valve with a correlation below this."""


_TUNING = PhysicsTuning()


class Severity(IntEnum):
    REMARK = 0
    """It concerns a part of the log, or has innocent explanations."""
    WARNING = 1
    """A column is likely wrong, so that no parameter can be called known."""
    CONTRADICTION = 2
    """No plant can give these data, so a fit is refused."""


class PhysicsFinding(NamedTuple):
    severity: Severity
    text: str


def physical_findings(model: Model, log: RigLog) -> list[PhysicsFinding]:
    """Return what in a log contradicts physics, with the gravest first. Each text names the columns involved."""
    checks = _Checks(model, log)
    found = [
        *checks.saturation(),
        *checks.temperatures(),
        *checks.heat(),
        *checks.power(),
        *checks.valve_direction(),
        *checks.condenser(),
    ]
    return sorted(found, key=lambda finding: -finding.severity)


class _Checks:
    """A log's signals on one grid. A measurement is NaN where it has no sample nearby, so no check holds there."""

    def __init__(self, model: Model, log: RigLog) -> None:
        """Sample the log, and find where the rig runs."""
        self._model = model
        self._machine = model.layout.machine
        self._log = log
        self._name = log.account.column_of
        time_s = (
            log.scenario.time_s if log.is_steady else np.arange(0, log.scenario.duration_s, _TUNING.step_s)
        )
        self._time_s = time_s = time_s[log.outage_reasons(time_s) == ""]
        self._inputs = model.layout.Inputs(*log.inputs_at(time_s).T)
        self._exhaust = log.scenario.exhaust_at(time_s)
        self._pressure_Pa = self._measured("pressure_Pa")
        self._outlet_K = self._measured("outlet_temperature_K")
        self._power_W = self._measured("turbine_power_W")

        # Where the pressure is not measured, the lowest one gives the weakest form of each check.
        valid = model.fluid.range
        pressure_Pa = np.nan_to_num(self._pressure_Pa, nan=valid.min_pressure_Pa)
        self._isobar = Isobar(model.fluid, pressure_Pa.clip(valid.min_pressure_Pa, valid.max_pressure_Pa))
        self._boiling_K = _flat(self._isobar.saturation_temperature)
        self._has_pressure = pressure_Pa >= valid.min_pressure_Pa
        self._makes_power = self._power_W > _TUNING.running_power_share * model.power_scale_W
        is_superheated = self._outlet_K > self._boiling_K + _TUNING.margin_K
        self._evaporates = self._has_pressure & (
            is_superheated | (self._makes_power & np.isnan(self._outlet_K))
        )
        self._capacity_W_K = self._exhaust[0] * model.plant.evaporator.exhaust_heat_capacity_J_kg_K

    def saturation(self) -> Iterator[PhysicsFinding]:
        is_liquid = (
            self._makes_power & self._has_pressure & (self._outlet_K < self._boiling_K - _TUNING.margin_K)
        )
        if self._lasts(is_liquid):
            deficit_K = np.mean((self._boiling_K - self._outlet_K)[is_liquid])
            pressure = (
                self._name("pressure_Pa") if "pressure_Pa" in self._log.measured else "the lowest pressure"
            )
            is_much = is_liquid.sum() > _TUNING.wet_share * self._makes_power.sum()
            yield PhysicsFinding(
                Severity.WARNING if is_much else Severity.REMARK,
                f"The outlet is below saturation while the {self._machine} makes power, {self._extent(is_liquid)}: "
                f"{self._name('outlet_temperature_K')} is {deficit_K:.0f} K under the boiling point of "
                f"{self._model.plant.fluid} at {pressure}, yet {self._name('turbine_power_W')} shows power. "
                "Check the fluid, these columns and their units.",
            )

    def temperatures(self) -> Iterator[PhysicsFinding]:
        for name in "outlet_temperature_K", "exhaust_outlet_temperature_K":
            is_hotter = self._measured(name) > self._exhaust[1] + _TUNING.margin_K
            if self._mostly(is_hotter, self._evaporates):
                yield PhysicsFinding(
                    Severity.CONTRADICTION,
                    f"{self._name(name)} is hotter than the inflowing {self._name('exhaust_temperature_K')}, "
                    f"{self._extent(is_hotter & self._evaporates)}. "
                    "Check whether these columns are swapped, and their units.",
                )

    def heat(self) -> Iterator[PhysicsFinding]:
        """Compare the heat that the fluid takes with what the exhaust can give."""
        valve = self._inputs.bypass_valve
        flow_kg_s = self._inputs.pump_flow_kg_s
        boiling_W = flow_kg_s * _flat(self._isobar.dew_enthalpy - self._isobar.bubble_enthalpy)
        offered_W = self._capacity_W_K * np.maximum(self._exhaust[1] - self._boiling_K, 0)
        exhaust = f"{self._name('exhaust_mass_flow_kg_s')}, {self._name('exhaust_temperature_K')}"
        pump = self._name("pump_flow_kg_s")
        if means := self._excess(boiling_W, valve * offered_W, self._evaporates):
            is_cured = not self._excess(boiling_W, (1 - valve) * offered_W, self._evaporates)
            yield PhysicsFinding(
                Severity.CONTRADICTION,
                f"There is more heat in the fluid than the exhaust gave: boiling {pump} takes {means[0]:.3g} kW, but "
                f"{exhaust} and {self._name('bypass_valve')} offer only {means[1]:.3g} kW above the boiling point. "
                + (self._valve_advice() if is_cured else "Check these columns, their units and the fluid."),
            )
            return
        is_starved = self._evaporates & (valve * offered_W < boiling_W / _TUNING.missing_heat_factor)
        wall_J = self._model.plant.evaporator.wall_capacity_J_K * _TUNING.largest_wall_drop_K
        if self._log.is_steady:
            is_too_much = is_starved.any()
        else:  # The wall can be charged again between two such periods, so each counts by itself.
            period = np.cumsum(~is_starved)
            is_too_much = np.bincount(period, is_starved * boiling_W * _TUNING.step_s).max(initial=0) > wall_J
        if is_too_much:
            yield PhysicsFinding(
                Severity.REMARK,
                f"{pump} is boiled while {exhaust} and {self._name('bypass_valve')} offer far too little heat, "
                f"{self._extent(is_starved)}. Check whether one of these sensors failed.",
            )
        yield from self._energy_balance()

    def _energy_balance(self) -> Iterator[PhysicsFinding]:
        """Compare the heat that the fluid takes with what the exhaust is measured to give."""
        valve = self._inputs.bypass_valve
        flow_kg_s = self._inputs.pump_flow_kg_s
        pump = self._name("pump_flow_kg_s")
        exhaust = f"{self._name('exhaust_mass_flow_kg_s')}, {self._name('exhaust_temperature_K')}"
        given_W = self._capacity_W_K * (self._exhaust[1] - self._measured("exhaust_outlet_temperature_K"))
        taken_W = flow_kg_s * _flat(self._isobar.dew_enthalpy)
        is_measured = self._evaporates & ~np.isnan(given_W)
        exhaust += f" and {self._name('exhaust_outlet_temperature_K')}"
        # That sensor may sit where the bypassed exhaust has joined again, so the valve counts only in the second test.
        if means := self._excess(taken_W, given_W, is_measured):
            yield PhysicsFinding(
                Severity.CONTRADICTION,
                f"There is more heat in the fluid than the exhaust gave: evaporating {pump} takes {means[0]:.3g} kW, "
                f"but {exhaust} show only {means[1]:.3g} kW. Check these columns, their units and the fluid.",
            )
        elif means := self._excess(valve * given_W, taken_W, is_measured, _TUNING.missing_heat_factor):
            yield PhysicsFinding(
                Severity.REMARK,
                f"Most of the exhaust's heat does not reach the fluid: {exhaust} show {means[0]:.3g} kW, but "
                f"evaporating {pump} takes only {means[1]:.3g} kW. Check these columns and their units.",
            )

    def power(self) -> Iterator[PhysicsFinding]:
        """Compare the machine's power with that of an ideal one, and with its being fed and turning at all."""
        model = self._model
        power = self._name("turbine_power_W")
        if self._mostly(self._power_W < -_TUNING.running_power_share * model.power_scale_W, self._evaporates):
            yield PhysicsFinding(
                Severity.WARNING,
                f"{power} is negative while the rig makes vapour. If the power that is produced counts as negative "
                f"in this log, give {term(units={'turbine_power_W': INVERTED})}.",
            )
        lowest = model.input_range[0]
        is_fed = self._makes_power.copy()
        for name in "pump_flow_kg_s", "turbine_speed_rpm":
            stands = self._makes_power & (
                getattr(self._inputs, name) < _TUNING.stopped_share * getattr(lowest, name)
            )
            is_fed &= ~stands
            if self._lasts(stands, 2):  # The evaporator's vapour lasts a while after the pump has stopped.
                yield PhysicsFinding(
                    Severity.REMARK,
                    f"{power} shows power while {self._name(name)} is next to zero, {self._extent(stands)}. "
                    f"Check that sensor, its unit, and whether plant '{model.plant.name}' has this rig's machine.",
                )
        is_low = self._makes_power & (self._pressure_Pa < model.fluid.range.min_pressure_Pa / 2)
        if self._mostly(is_low, self._makes_power):
            yield PhysicsFinding(
                Severity.WARNING,
                f"{power} shows power while {self._name('pressure_Pa')} is far below the plant's lowest pressure, "
                f"{self._extent(is_low)}. Check that column, its unit and the plant's limits.",
            )
        valid = model.fluid.range
        pressure_Pa = np.nan_to_num(self._pressure_Pa, nan=valid.max_pressure_Pa)
        isobar = Isobar(model.fluid, pressure_Pa.clip(valid.min_pressure_Pa, valid.max_pressure_Pa))
        ideal_W = self._inputs.pump_flow_kg_s * _flat(
            isobar.isentropic_drop(valid.max_excess_enthalpy_J_kg / 2)
        )
        if means := self._excess(self._power_W, ideal_W, is_fed & ~is_low):
            yield PhysicsFinding(
                Severity.CONTRADICTION,
                f"The {self._machine} makes more power than an ideal one could: {power} shows {means[0]:.3g} kW, but "
                f"{self._name('pump_flow_kg_s')} can give {means[1]:.3g} kW at most. "
                "Check these columns, their units, the fluid and the condenser's pressure.",
            )

    def valve_direction(self) -> Iterator[PhysicsFinding]:
        """Correlate the valve with the share of the whole exhaust's heat that reaches the fluid."""
        taken_W = self._inputs.pump_flow_kg_s * _flat(self._isobar.dew_enthalpy)
        offered_W = self._capacity_W_K * (self._exhaust[1] - self._boiling_K)
        rows = np.column_stack([self._inputs.bypass_valve, taken_W, offered_W])[
            self._evaporates & (offered_W > 0)
        ]
        size = 1 if self._log.is_steady else round(_TUNING.block_s / _TUNING.step_s)
        if len(rows) < _TUNING.least_blocks * size:
            return
        valve, taken_W, offered_W = rows[: len(rows) // size * size].reshape(-1, size, 3).mean(axis=1).T
        share = taken_W / offered_W
        if np.ptp(valve) < _TUNING.valve_range or np.ptp(share) < _TUNING.valve_range * share.mean():
            return
        if np.corrcoef(valve, share)[0, 1] < _TUNING.valve_correlation:
            yield PhysicsFinding(
                Severity.REMARK,
                f"The heat rises as the valve closes: the lower {self._name('bypass_valve')} is, the larger is the "
                f"share of the exhaust's heat that {self._name('pump_flow_kg_s')} takes up. {self._valve_advice()}",
            )

    def condenser(self) -> Iterator[PhysicsFinding]:
        """Compare the condenser's pressure with the evaporator's, and with the lowest that the plant can have."""
        condenser_Pa = self._measured("condenser_pressure_Pa")
        column = self._name("condenser_pressure_Pa")
        if self._mostly(condenser_Pa > self._pressure_Pa, self._makes_power):
            yield PhysicsFinding(
                Severity.CONTRADICTION,
                f"{column} is above {self._name('pressure_Pa')} while the {self._machine} makes power. "
                "Check whether these columns are swapped, and their units.",
            )
        lowest_Pa = self._model.plant.condenser.pressure_Pa
        if self._mostly(condenser_Pa < lowest_Pa - STANDARD_ATMOSPHERE_PA / 3, self._evaporates):
            yield PhysicsFinding(
                Severity.WARNING,
                f"{column} is far below the lowest pressure of the plant's condenser, {lowest_Pa / 1e5:.3g} bar, so it "
                f"looks like a gauge pressure. If it is, give {term(units={'condenser_pressure_Pa': 'barg'})} or the "
                f"like, and check {self._name('pressure_Pa')} too. If not, change condenser.pressure_Pa.",
            )

    def _valve_advice(self) -> str:
        is_inverted = any(
            entry.role == "bypass_valve" and INVERTED in entry.unit for entry in self._log.account.used
        )
        if is_inverted:
            return "The valve is read as inverted; check whether it really is."
        return (
            "Here, a valve at 100 % bypasses nothing. If 100 % means fully bypassed in this log, "
            f"turn the valve round with {term(units={'bypass_valve': INVERTED})}."
        )

    def _measured(self, name: str) -> np.ndarray:
        series = self._log.measured.get(name)
        if series is None:
            return np.full(len(self._time_s), np.nan)
        nearest = np.searchsorted((series.time_s[:-1] + series.time_s[1:]) / 2, self._time_s)
        reach_s = _TUNING.step_s if self._log.is_steady else _TUNING.least_duration_s
        return np.where(
            np.abs(series.time_s[nearest] - self._time_s) < reach_s, series.values[nearest], np.nan
        )

    def _lasts(self, mask: np.ndarray, factor: float = 1) -> bool:
        least = 1 if self._log.is_steady else factor * _TUNING.least_duration_s / _TUNING.step_s
        return bool(mask.sum() >= least)

    def _mostly(self, mask: np.ndarray, among: np.ndarray) -> bool:
        return self._lasts(mask & among) and bool(mask[among].mean() > 0.5)

    def _excess(
        self,
        needed_W: np.ndarray,
        bound_W: np.ndarray,
        among: np.ndarray,
        factor: float = _TUNING.heat_factor,
    ) -> tuple[float, float] | None:
        """Return both means in kW if the first exceeds the second by more than errors and the wall's heat explain."""
        if not self._lasts(among):
            return None
        needed, bound = float(needed_W[among].mean()), float(bound_W[among].mean())
        stored_W = 0.0
        if not self._log.is_steady and needed_W is not self._power_W:
            boiling_K = self._boiling_K[among]
            bursts = np.count_nonzero(
                np.diff(self._time_s[among], prepend=-np.inf) > _TUNING.least_duration_s
            )
            drop_K = bursts * _TUNING.wall_drop_K + 2 * max(boiling_K[0] - boiling_K[-1], 0)
            stored_W = (
                self._model.plant.evaporator.wall_capacity_J_K * drop_K / (among.sum() * _TUNING.step_s)
            )
        return (needed / 1e3, bound / 1e3) if needed > factor * bound + stored_W else None

    def _extent(self, mask: np.ndarray) -> str:
        log = self._log
        first_s = self._time_s[mask][0]
        if log.point_rows is not None:
            row = log.point_rows[log.scenario.time_s.searchsorted(first_s)]
            return f"in {mask.sum()} of the points, first in row {row}"
        return f"for {mask.sum() * _TUNING.step_s:g} s, first at {log.start_s + first_s:g} s"


def _flat(values: object) -> np.ndarray:
    return np.array(values, float).ravel()
