"""Fitting the turbine alone, to measurements at its inlet and outlet. The fluid's properties come from CoolProp.

The turbine is quasi-steady, so each row of a table gives two algebraic residuals: of the mass flow, and of the power.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from nmpc_orc.fitting.comparison import FitOutcome, LogComparison, SensorComparison, StretchComparison
from nmpc_orc.fitting.identifiability import estimate_parameters, estimation_problem
from nmpc_orc.fitting.parameters import EFFICIENCY, NOZZLE, free_parameters, value_of
from nmpc_orc.fitting.stretches import LeftOut, left_out_rows
from nmpc_orc.logs.turbine_table import TurbineTable
from nmpc_orc.numerics.least_squares import ByGroup
from nmpc_orc.plant.components.component import Variables
from nmpc_orc.plant.components.turbine import Turbine
from nmpc_orc.plant.fluids.condensing import Condensate
from nmpc_orc.plant.parameters import Plant
from nmpc_orc.plant.simulators.finite_volume.turbine import CHOKING_RATIO
from nmpc_orc.scenarios.turbine_table import FLOW, POWER, SIGNALS
from nmpc_orc.support.errors import InputError
from nmpc_orc.support.terms import term

Rows = dict[str, np.ndarray]
"""The columns of a table by their names, for its usable rows."""

_RATIO = "turbine.design_pressure_ratio"
_SPEED = "turbine.design_speed_rpm"
_TORQUE = "turbine.design_torque_N_m"
_TOLERANCES = {FLOW.name: 0.05, POWER.name: 0.08}
"""The acceptable RMS errors, relative to the mean measurement."""


@dataclass(frozen=True)
class TurbineFitTuning:
    """The thresholds of a turbine's fit. All are empirical."""

    max_start_factors: tuple[tuple[str, float], ...] = (
        (NOZZLE, 4.0),
        (_RATIO, 3.0),
        (_SPEED, 1.4),
        (_TORQUE, 3.0),
    )
    """A parameter that is further than its factor from the table's median starts at that median instead. The
    efficiency maps are polynomials around the design point, and mean nothing far from it."""
    min_first_factor: float = 1e-3
    """The floor under the first estimate of a factor. It keeps the logarithm finite if a prediction is negative."""
    min_superheat_K: float = 0.5
    """A row whose inlet has less superheat is left out, since it may be wet."""
    max_unusable_share: float = 0.9
    """If more of the rows are unusable, the table's units or fluid are taken to be wrong."""
    min_log_speed_deviation: float = 0.03
    """The flow's dependence on speed is tested only if log(speed) has at least this standard deviation."""
    max_speed_exponent: float = 0.25
    """The exponent of the flow in speed above which a note is given. It is 0 for a nozzle, and near 1 for a
    displacement machine."""


_TUNING = TurbineFitTuning()


class TurbineFit:
    """A fit of the `named` parameters, or of the default ones, to `tables`. The `checks` are only predicted.

    The constructor raises every error about the input, so `run` starts only on data that it can use.
    """

    def __init__(
        self,
        plant: Plant,
        tables: Sequence[TurbineTable],
        checks: Sequence[TurbineTable],
        named: Sequence[str],
    ) -> None:
        """Select the usable rows, the free parameters, and the turbine to start from."""
        self._tables = [*tables, *checks]
        self._fitted_count = len(tables)
        self._is_series = any(table.is_series for table in tables)
        self._cuts = [_usable_rows(plant, table) for table in self._tables]
        fitted = [rows for rows, _ in self._cuts[: len(tables)]]
        self._rows = {name: np.concatenate([rows[name] for rows in fitted]) for name in fitted[0]}
        named_keys = (
            [parameter.key for parameter in free_parameters(plant, named, (), "turbine")] if named else []
        )
        new_starts = {
            key: median
            for key, median in _distant_medians(plant, self._rows).items()
            if not named or key in named_keys
        }
        self._notes = []
        if new_starts:
            self._notes.append(
                "This turbine is far from the plant's, so these start from the table's medians: "
                f"{', '.join(new_starts)}."
            )
        self._start = _with_values(plant.turbine, new_starts)
        keys = named_keys or list(dict.fromkeys([NOZZLE, EFFICIENCY, _RATIO, _SPEED, *new_starts]))
        self._free = free_parameters(dataclasses.replace(plant, turbine=self._start), keys, (), "turbine")

    def run(self, on_iteration: Callable[[], None]) -> FitOutcome:
        """Fit the turbine, and compare the starting and the fitted turbine with every table."""
        keys = [parameter.key for parameter in self._free]
        residuals = _TurbineResiduals(self._start, keys, self._rows, self._is_series)
        problem = estimation_problem(residuals, self._free, len(keys), on_iteration)
        solution, estimates = estimate_parameters(problem, self._free, self._first_unknowns(keys))
        fitted = _with_values(self._start, {key: estimate.value for key, estimate in estimates.items()})
        return FitOutcome(
            estimates=estimates,
            starts={parameter.key: parameter.start for parameter in self._free},
            converged=solution.converged,
            comparisons=[self._compare(index, fitted) for index in range(len(self._tables))],
            sensors=[FLOW, POWER],
            given=[signal for signal in SIGNALS if signal not in (FLOW, POWER)],
            tolerances=_TOLERANCES,
            notes=[*self._notes, *_displacement_notes(fitted, self._rows)],
        )

    def _first_unknowns(self, keys: Sequence[str]) -> np.ndarray:
        """Start the nozzle and the efficiency from the median ratio of measured to predicted flow and power.

        From a start far from the data, the robust loss would treat every row as an outlier.
        """
        predicted = _predicted_values(self._start, self._rows)
        factors = {
            NOZZLE: np.median(self._rows[FLOW.name] / predicted[FLOW.name]),
            EFFICIENCY: np.median(self._rows[POWER.name] / predicted[POWER.name]),
        }
        return np.log([max(factors.get(key, 1), _TUNING.min_first_factor) for key in keys])

    def _compare(self, index: int, fitted: Turbine) -> LogComparison:
        """Compare one table with both turbines."""
        table = self._tables[index]
        rows, left_out = self._cuts[index]
        before = _predicted_values(self._start, rows)
        after = _predicted_values(fitted, rows)
        sensors = {
            name: SensorComparison(rows["row"], rows[name], before[name], after[name]) for name in before
        }
        given = {
            signal.name: (rows["row"], rows[signal.name]) for signal in SIGNALS if signal.name not in sensors
        }
        return LogComparison(
            origin=table.origin,
            is_check=index >= self._fitted_count,
            is_series=False,
            stretches=[StretchComparison(sensors, given)],
            left_out=left_out,
            is_ordered=table.is_series,
        )


class _TurbineResiduals:
    """The residuals of flow and power, in the form that `RobustLeastSquares` takes."""

    def __init__(self, start: Turbine, keys: Sequence[str], rows: Rows, is_series: bool) -> None:
        unknowns = ca.MX.sym("log_factors", len(keys))
        values = {
            key: getattr(start, key.split(".")[1]) * ca.exp(unknowns[index]) for index, key in enumerate(keys)
        }
        predicted = _predicted(_with_values(start, values), rows)
        self.measured = {name: rows[name] for name in predicted}
        self.is_series = is_series
        self.windows = dict.fromkeys(predicted, sparse.eye_array(len(rows["row"]), format="csr"))
        # The errors are relative, so that low loads count as much as high ones. The median restores their unit.
        errors = [ca.MX((predicted[name] / rows[name] - 1) * np.median(rows[name])) for name in predicted]
        self._values = ca.Function("errors", [unknowns], errors)
        self._jacobians = ca.Function(
            "jacobians", [unknowns], [ca.jacobian(error, unknowns) for error in errors]
        )

    def values(self, unknowns: np.ndarray) -> ByGroup:
        return {
            name: errors.full().ravel()
            for name, errors in zip(self.measured, self._values(unknowns), strict=True)
        }

    def jacobians(self, unknowns: np.ndarray) -> ByGroup:
        return {
            name: matrix.full() for name, matrix in zip(self.measured, self._jacobians(unknowns), strict=True)
        }


def _with_values(turbine: Turbine, values: dict[str, Any]) -> Turbine:
    return dataclasses.replace(turbine, **{key.split(".")[1]: value for key, value in values.items()})


def _predicted(turbine: Turbine, rows: Rows) -> dict[str, ca.DM]:
    """Predict each row's flow and power. The power uses the measured flow, so the nozzle's error counts only once."""
    columns = {name: ca.DM(column) for name, column in rows.items()}
    v = Variables(
        pressure_Pa=columns["inlet_pressure_Pa"],
        condenser_pressure_Pa=columns["outlet_pressure_Pa"],
        condensate=Condensate(columns["outlet_pressure_Pa"]),
        isentropic_drop_J_kg=columns["drop_J_kg"],
        outlet_enthalpy_J_kg=0,
    )
    return {
        FLOW.name: turbine.nozzle_flow(v.pressure_Pa, columns["density_kg_m3"]),
        POWER.name: turbine.power(v, columns[FLOW.name], columns["turbine_speed_rpm"]),
    }


def _predicted_values(turbine: Turbine, rows: Rows) -> Rows:
    """Return `_predicted` as NumPy arrays, for a turbine whose parameters are numbers."""
    return {name: values.full().ravel() for name, values in _predicted(turbine, rows).items()}


def _distant_medians(plant: Plant, rows: Rows) -> dict[str, float]:
    """Return the table's median nozzle area and design point, where they are far from the plant's values."""
    by_row = {
        NOZZLE: rows[FLOW.name] / np.sqrt(rows["density_kg_m3"] * rows["inlet_pressure_Pa"]),
        _RATIO: rows["inlet_pressure_Pa"] / rows["outlet_pressure_Pa"],
        _SPEED: rows["turbine_speed_rpm"],
        _TORQUE: rows[POWER.name] / (rows["turbine_speed_rpm"] * math.pi / 30),
    }
    medians = {key: float(np.median(values)) for key, values in by_row.items()}
    return {
        key: medians[key]
        for key, factor in _TUNING.max_start_factors
        if abs(math.log(medians[key] / (value_of(plant, key) or 1))) > math.log(factor)
    }


def _displacement_notes(turbine: Turbine, rows: Rows) -> list[str]:
    """Return a note if the measured flow grows with speed, which the model's choked nozzle cannot reproduce."""
    log_speeds = np.log(rows["turbine_speed_rpm"])
    if log_speeds.std() < _TUNING.min_log_speed_deviation:
        return []
    log_ratios = np.log(rows[FLOW.name] / _predicted_values(turbine, rows)[FLOW.name])
    exponent, _ = np.polyfit(log_speeds, log_ratios, 1)
    text = (
        f"At the same inlet, the flow grows with speed to the power of {exponent:.1f}, as in a displacement machine. "
        "The plant's choked nozzle passes the same flow at any speed."
    )
    return [text] if exponent > _TUNING.max_speed_exponent else []


def _usable_rows(plant: Plant, table: TurbineTable) -> tuple[Rows, list[LeftOut]]:
    """Return the rows for which the model holds, and those that are left out.

    The rows gain three columns: their number, the inlet's density and the isentropic enthalpy drop.
    """
    from nmpc_orc.plant.fluid_fitting.reference import expansion

    rows = dict(table.columns)
    states = zip(
        rows["inlet_pressure_Pa"], rows["inlet_temperature_K"], rows["outlet_pressure_Pa"], strict=True
    )
    superheat_K, rows["density_kg_m3"], rows["drop_J_kg"] = expansion(plant, list(states)).T
    is_stopped = np.min([rows[FLOW.name], rows[POWER.name], rows["turbine_speed_rpm"]], axis=0) <= 0
    is_unchoked = rows["inlet_pressure_Pa"] < CHOKING_RATIO * rows["outlet_pressure_Pa"]
    tests = {
        "a reading is missing": ~np.isfinite(list(table.columns.values())).all(axis=0),
        "flow, speed or power is 0 or less": is_stopped,
        f"the inlet is no superheated {plant.fluid}": superheat_K < _TUNING.min_superheat_K,
        f"the pressure ratio is under {CHOKING_RATIO:g}": is_unchoked,
        f"CoolProp has no such state of {plant.fluid}": ~np.isfinite(rows["drop_J_kg"]),
    }
    reasons = np.select(list(tests.values()), list(tests), "")  # Each row gets the first reason that holds.
    if (reasons != "").mean() > _TUNING.max_unusable_share:
        raise InputError(
            f"{table.origin}: in nearly every row, {max(tests, key=reasons.tolist().count)}. Check the units, "
            f"and name the table's fluid, as in {term(overrides={'fluid': 'R245fa'})}."
        )
    rows["row"] = np.arange(1.0, len(reasons) + 1)
    return {name: column[reasons == ""] for name, column in rows.items()}, left_out_rows(reasons)
