"""Fitting the turbine alone, to measurements at its inlet and outlet. The fluid's properties come from CoolProp."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from nmpc_orc.fitting.comparison import FitOutcome, LogComparison, SensorComparison, StretchComparison
from nmpc_orc.fitting.identifiability import estimate_parameters, estimation_problem
from nmpc_orc.fitting.parameters import EFFICIENCY, NOZZLE, free_parameters, value_of
from nmpc_orc.fitting.stretches import LeftOut, runs_of
from nmpc_orc.numerics.least_squares import ByGroup
from nmpc_orc.plant.components.component import Variables
from nmpc_orc.plant.components.turbine import Turbine
from nmpc_orc.plant.fluids.condensing import Condensate
from nmpc_orc.plant.parameters import Plant
from nmpc_orc.plant.simulators.finite_volume.turbine import CHOKING_RATIO
from nmpc_orc.scenarios.turbine_table import FLOW, POWER, SIGNALS, TurbineTable
from nmpc_orc.support.errors import InputError
from nmpc_orc.support.terms import term

_RATIO, _SPEED, _TORQUE = (f"turbine.design_{name}" for name in ("pressure_ratio", "speed_rpm", "torque_N_m"))
_TOLERANCES = {FLOW.name: 0.05, POWER.name: 0.08}
_FARTHEST_DESIGN = {
    NOZZLE: 4.0,
    _RATIO: 3.0,
    _SPEED: 1.4,
    _TORQUE: 3.0,
}  # as factors: beyond them the maps mean nothing
_LEAST_SUPERHEAT_K = 0.5
_SPEED_BOUND = 0.25
"""Of the flow's exponent in speed, which is 0 for a nozzle and near 1 for a displacement machine."""


class TurbineFit:
    """All that can be refused is refused on construction."""

    def __init__(
        self,
        plant: Plant,
        tables: Sequence[TurbineTable],
        checks: Sequence[TurbineTable],
        named: Sequence[str],
    ) -> None:
        self._tables, self._count, self._notes = [*tables, *checks], len(tables), list[str]()
        self._cuts = [_usable_rows(plant, table) for table in self._tables]
        fitted = [rows for rows, _ in self._cuts[: len(tables)]]
        self._rows = {name: np.concatenate([rows[name] for rows in fitted]) for name in fitted[0]}
        self._given, asked = (
            plant.turbine,
            [one.key for one in free_parameters(plant, named, (), "turbine") if named],
        )
        moved = {
            key: typical
            for key, typical in _typical(self._rows).items()
            if (not asked or key in asked)
            and abs(math.log(typical / (value_of(plant, key) or 1))) > math.log(_FARTHEST_DESIGN[key])
        }
        if moved:
            self._notes.append(
                f"This turbine is far from the plant's, so these start from the table's medians: {', '.join(moved)}."
            )
        self._start = _changed(plant.turbine, moved)
        keys = asked or list(dict.fromkeys([NOZZLE, EFFICIENCY, _RATIO, _SPEED, *moved]))
        self._free = free_parameters(dataclasses.replace(plant, turbine=self._start), keys, (), "turbine")

    def run(self, on_iteration: Callable[[], None]) -> FitOutcome:
        keys, is_series = (
            [one.key for one in self._free],
            any(one.is_series for one in self._tables[: self._count]),
        )
        residuals = _TurbineResiduals(self._start, keys, self._rows, is_series)
        # Far from the data, every row would count as an outlier. So the two plain factors start from medians.
        factors = {
            key: np.median(self._rows[name] / one.full().ravel())
            for key, (name, one) in zip(
                (NOZZLE, EFFICIENCY), _predicted(self._start, self._rows).items(), strict=True
            )
        }
        first = np.log([max(factors.get(key, 1), 1e-3) for key in keys])
        problem = estimation_problem(residuals, self._free, len(keys), on_iteration)
        solution, estimates = estimate_parameters(problem, self._free, first)
        fitted = _changed(self._start, {key: one.value for key, one in estimates.items()})
        comparisons = [
            LogComparison(
                table.origin,
                index >= self._count,
                False,
                [self._piece(fitted, rows)],
                left_out,
                table.is_series,
            )
            for index, (table, (rows, left_out)) in enumerate(zip(self._tables, self._cuts, strict=True))
        ]
        starts, given = (
            {one.key: one.start for one in self._free},
            [one for one in SIGNALS if one not in (FLOW, POWER)],
        )
        notes = [*self._notes, *_speed_notes(fitted, self._rows)]
        return FitOutcome(
            estimates, starts, solution.converged, comparisons, [FLOW, POWER], given, _TOLERANCES, notes
        )

    def _piece(self, fitted: Turbine, rows: ByGroup) -> StretchComparison:
        before, after = (_predicted(turbine, rows) for turbine in (self._start, fitted))
        sensors = {
            name: SensorComparison(
                rows["row"], rows[name], *(one[name].full().ravel() for one in (before, after))
            )
            for name in before
        }
        return StretchComparison(
            sensors, {one.name: (rows["row"], rows[one.name]) for one in SIGNALS if one.name not in sensors}
        )


class _TurbineResiduals:
    def __init__(self, start: Turbine, keys: Sequence[str], rows: ByGroup, is_series: bool) -> None:
        logs = ca.MX.sym("logs", len(keys))
        values = {
            key: getattr(start, key.split(".")[1]) * ca.exp(logs[index]) for index, key in enumerate(keys)
        }
        predicted = _predicted(_changed(start, values), rows)
        self.measured, self.is_series = {name: rows[name] for name in predicted}, is_series
        self.windows = dict.fromkeys(predicted, sparse.eye_array(len(rows["row"]), format="csr"))
        # Relative, so that low loads count as much as high ones.
        errors = [ca.MX((one / rows[name] - 1) * np.median(rows[name])) for name, one in predicted.items()]
        self._values = ca.Function("errors", [logs], errors)
        self._slopes = ca.Function("slopes", [logs], [ca.jacobian(one, logs) for one in errors])

    def values(self, unknowns: np.ndarray) -> ByGroup:
        return {
            name: one.full().ravel() for name, one in zip(self.measured, self._values(unknowns), strict=True)
        }

    def jacobians(self, unknowns: np.ndarray) -> ByGroup:
        return {name: one.full() for name, one in zip(self.measured, self._slopes(unknowns), strict=True)}


def _changed(turbine: Turbine, values: dict[str, Any]) -> Turbine:
    return dataclasses.replace(turbine, **{key.split(".")[1]: value for key, value in values.items()})


def _predicted(turbine: Turbine, rows: ByGroup) -> dict[str, ca.DM]:
    """Power is that of the measured flow, so that the nozzle's error does not count twice."""
    at = {name: ca.DM(column) for name, column in rows.items()}
    v = Variables(
        pressure_Pa=at["inlet_pressure_Pa"],
        condenser_pressure_Pa=at["outlet_pressure_Pa"],
        condensate=Condensate(at["outlet_pressure_Pa"]),
        fullest_drop_J_kg=at["drop_J_kg"],
        outlet_enthalpy_J_kg=0,
    )
    return {
        FLOW.name: turbine.nozzle_flow(v.pressure_Pa, at["density_kg_m3"]),
        POWER.name: turbine.power(v, at[FLOW.name], at["turbine_speed_rpm"]),
    }


def _typical(rows: ByGroup) -> dict[str, float]:
    found = {
        NOZZLE: rows[FLOW.name] / np.sqrt(rows["density_kg_m3"] * rows["inlet_pressure_Pa"]),
        _RATIO: rows["inlet_pressure_Pa"] / rows["outlet_pressure_Pa"],
        _SPEED: rows["turbine_speed_rpm"],
        _TORQUE: rows[POWER.name] / (rows["turbine_speed_rpm"] * math.pi / 30),
    }
    return {key: float(np.median(values)) for key, values in found.items()}


def _speed_notes(turbine: Turbine, rows: ByGroup) -> list[str]:
    speeds = np.log(rows["turbine_speed_rpm"])
    if speeds.std() < 0.03:
        return []
    exponent = np.polyfit(
        speeds, np.log(rows[FLOW.name] / _predicted(turbine, rows)[FLOW.name].full().ravel()), 1
    )[0]
    text = (
        f"At the same inlet, the flow grows with speed to the power of {exponent:.1f}, as in a displacement machine. "
        "The plant's choked nozzle passes the same flow at any speed."
    )
    return [text] if exponent > _SPEED_BOUND else []


def _usable_rows(plant: Plant, table: TurbineTable) -> tuple[ByGroup, list[LeftOut]]:
    """With each row's number, its inlet's density and its isentropic drop."""
    from nmpc_orc.plant.fluids.reference import expansion

    rows = dict(table.columns)
    inlets = zip(
        *(rows[name] for name in ("inlet_pressure_Pa", "inlet_temperature_K", "outlet_pressure_Pa")),
        strict=True,
    )
    superheat_K, rows["density_kg_m3"], rows["drop_J_kg"] = expansion(plant, list(inlets)).T
    signs = {
        "a reading is missing": ~np.isfinite(list(table.columns.values())).all(axis=0),
        "flow, speed or power is 0 or less": np.min(
            [rows[name] for name in (FLOW.name, POWER.name, "turbine_speed_rpm")], axis=0
        )
        <= 0,
        f"the inlet is no superheated {plant.fluid}": superheat_K < _LEAST_SUPERHEAT_K,
        f"the pressure ratio is under {CHOKING_RATIO:g}": rows["inlet_pressure_Pa"]
        < CHOKING_RATIO * rows["outlet_pressure_Pa"],
        f"CoolProp has no such state of {plant.fluid}": ~np.isfinite(rows["drop_J_kg"]),
    }
    reasons = np.select(list(signs.values()), list(signs), "")
    if (reasons != "").mean() > 0.9:
        raise InputError(
            f"{table.origin}: in nearly every row, {max(signs, key=reasons.tolist().count)}. Check the units, "
            f"and name the table's fluid, as in {term(overrides={'fluid': 'R245fa'})}."
        )
    rows["row"] = np.arange(1.0, len(reasons) + 1)
    left_out = [LeftOut(found[0] + 1, found[-1] + 1, reason) for reason, found in runs_of(reasons) if reason]
    return {name: column[reasons == ""] for name, column in rows.items()}, left_out
