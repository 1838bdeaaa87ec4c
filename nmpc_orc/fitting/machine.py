"""Fitting the turbine or expander alone, to measurements at its inlet and outlet.

The machine is quasi-steady, so each row of a table gives two algebraic residuals: of the mass flow, and of the power.
The fluid's properties come from CoolProp.
"""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from nmpc_orc.fitting.comparison import FitOutcome, LogComparison, SensorComparison, StretchComparison
from nmpc_orc.fitting.identifiability import ParameterEstimate, estimate_parameters, estimation_problem
from nmpc_orc.fitting.machine_kind import other_machine_notes
from nmpc_orc.fitting.parameters import free_parameters, value_of
from nmpc_orc.fitting.stretches import LeftOut, left_out_rows
from nmpc_orc.logs.turbine_table import TurbineTable
from nmpc_orc.numerics.least_squares import ByGroup, LeastSquaresSolution
from nmpc_orc.plant.components.component import Variables
from nmpc_orc.plant.components.machine import SPEED, Machine, MeasuredPoints
from nmpc_orc.plant.fluids.condensing import Condensate
from nmpc_orc.plant.parameters import Plant
from nmpc_orc.plant.simulators.finite_volume.protection import CHOKING_RATIO
from nmpc_orc.scenarios.turbine_table import FLOW, POWER, SIGNALS
from nmpc_orc.support.errors import InputError
from nmpc_orc.support.terms import term

Rows = dict[str, np.ndarray]
"""The columns of a table by their names, for its usable rows."""

_TOLERANCES = {FLOW.name: 0.05, POWER.name: 0.08}
"""The acceptable RMS errors, relative to the mean measurement."""


@dataclass(frozen=True)
class MachineFitTuning:
    """The thresholds of a machine's fit. All are empirical."""

    min_first_factor: float = 1e-3
    """The floor under the first estimate of a factor. It keeps the logarithm finite if a prediction is negative."""
    min_superheat_K: float = 0.5
    """A row whose inlet has less superheat is left out, since it may be wet."""
    max_unusable_share: float = 0.9
    """If more of the rows are unusable, the table's units or fluid are taken to be wrong."""


_TUNING = MachineFitTuning()


class MachineFit:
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
        """Select the usable rows, the free parameters, and the machine to start from."""
        self._tables = [*tables, *checks]
        self._fitted_count = len(tables)
        self._is_series = any(table.is_series for table in tables)
        self._cuts = [_usable_rows(plant, table) for table in self._tables]
        fitted = [rows for rows, _ in self._cuts[: len(tables)]]
        self._rows = {name: np.concatenate([rows[name] for rows in fitted]) for name in fitted[0]}
        machine = plant.machine
        better_starts = machine.better_starts(_points(self._rows))
        named_keys = []
        if named:
            with_all = _with_values(plant, better_starts)
            named_keys = [parameter.key for parameter in free_parameters(with_all, named, (), machine.table)]
        new_starts = {key: value for key, value in better_starts.items() if not named or key in named_keys}
        self._notes = []
        if new_starts:
            self._notes.append(
                f"The plant's values are missing or far from this {machine.table}'s, so these start from the table's "
                f"medians: {', '.join(new_starts)}."
            )
        self._start = _with_values(plant, new_starts)
        keys = named_keys or list(dict.fromkeys([*machine.table_keys, *new_starts]))
        self._free = free_parameters(self._start, keys, (), machine.table)

    def run(self, on_iteration: Callable[[], None]) -> FitOutcome:
        """Fit the machine, and compare the starting and the fitted machine with every table."""
        from nmpc_orc.plant.fluid_fitting.reference import machine_ports

        solution, estimates, fitted = self._estimate(self._start, on_iteration)
        properties_depend_on_machine = bool(machine_ports(fitted, []))
        if properties_depend_on_machine:
            solution, estimates, fitted = self._estimate(fitted, on_iteration)
        labels = {signal.name: signal.label for signal in (*fitted.machine.inputs, *fitted.machine.outputs)}
        signals = [
            dataclasses.replace(signal, label=labels.get(signal.name, signal.label)) for signal in SIGNALS
        ]
        return FitOutcome(
            estimates=estimates,
            starts={parameter.key: parameter.start for parameter in self._free},
            converged=solution.converged,
            comparisons=[self._compare(index, fitted) for index in range(len(self._tables))],
            sensors=[signal for signal in signals if signal in (FLOW, POWER)],
            given=[signal for signal in signals if signal not in (FLOW, POWER)],
            tolerances=_TOLERANCES,
            notes=[*self._notes, *self._speed_notes(fitted)],
        )

    def _estimate(
        self, for_properties: Plant, on_iteration: Callable[[], None]
    ) -> tuple[LeastSquaresSolution, dict[str, ParameterEstimate], Plant]:
        """Fit once, with the fluid's properties for the given plant. Return the fitted plant too."""
        keys = [parameter.key for parameter in self._free]
        inlet = _inlet_variables(for_properties, self._rows)
        residuals = _MachineResiduals(self._start, keys, inlet, self._rows, self._is_series)
        problem = estimation_problem(residuals, self._free, len(keys), on_iteration)
        solution, estimates = estimate_parameters(problem, self._free, self._first_unknowns(keys))
        values = {key: estimate.value for key, estimate in estimates.items()}
        return solution, estimates, _with_values(self._start, values)

    def _speed_notes(self, fitted: Plant) -> list[str]:
        ratios = self._rows[FLOW.name] / _predicted_values(fitted, self._rows)[FLOW.name]
        return other_machine_notes(fitted, self._rows[SPEED.name], ratios)

    def _first_unknowns(self, keys: Sequence[str]) -> np.ndarray:
        """Start the size and the efficiency from the median ratio of measured to predicted flow and power.

        From a start far from the data, the robust loss would treat every row as an outlier.
        """
        machine, rows = self._start.machine, self._rows
        size_factor = np.median(rows[FLOW.name] / _predicted_values(self._start, rows)[FLOW.name])
        size = value_of(self._start, machine.size_key) * (size_factor if machine.size_key in keys else 1)
        sized = _with_values(self._start, {machine.size_key: size})
        power_factor = np.median(rows[POWER.name] / _predicted_values(sized, rows)[POWER.name])
        factors = {machine.size_key: size_factor, machine.efficiency_key: power_factor}
        logs = np.log([max(factors.get(key, 1), _TUNING.min_first_factor) for key in keys])
        return np.clip(logs, *np.transpose([parameter.log_range for parameter in self._free]))

    def _compare(self, index: int, fitted: Plant) -> LogComparison:
        """Compare one table with both machines."""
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


class _MachineResiduals:
    """The residuals of flow and power, in the form that `RobustLeastSquares` takes."""

    def __init__(
        self, start: Plant, keys: Sequence[str], inlet: Variables, rows: Rows, is_series: bool
    ) -> None:
        unknowns = ca.MX.sym("log_factors", len(keys))
        values = {key: value_of(start, key) * ca.exp(unknowns[index]) for index, key in enumerate(keys)}
        predicted = _predicted(_with_values(start, values).machine, inlet, rows)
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


def _with_values(plant: Plant, values: Mapping[str, Any]) -> Plant:
    """Return the plant with other values, by their dotted keys, for some of its machine's parameters."""
    machine: Any = plant.machine
    changed = dataclasses.replace(machine, **{key.split(".")[1]: value for key, value in values.items()})
    return dataclasses.replace(plant, **{machine.table: changed})


def _points(rows: Rows) -> MeasuredPoints:
    names = "inlet_pressure_Pa", "density_kg_m3", "outlet_pressure_Pa", SPEED.name, FLOW.name, POWER.name
    return MeasuredPoints(*(rows[name] for name in names))


def _inlet_variables(plant: Plant, rows: Rows) -> Variables:
    """Return what a machine's equations read of the fluid in each row, as columns of CoolProp's values."""
    from nmpc_orc.plant.fluid_fitting.reference import machine_ports

    inlets = list(zip(rows["inlet_pressure_Pa"], rows["inlet_temperature_K"], strict=True))
    outlet_Pa = ca.DM(rows["outlet_pressure_Pa"])
    return Variables(
        pressure_Pa=ca.DM(rows["inlet_pressure_Pa"]),
        outlet_density_kg_m3=ca.DM(rows["density_kg_m3"]),
        condenser_pressure_Pa=outlet_Pa,
        condensate=Condensate(outlet_Pa),
        isentropic_drop_J_kg=ca.DM(rows["drop_J_kg"]),
        outlet_enthalpy_J_kg=0,
        **{name: ca.DM(column) for name, column in machine_ports(plant, inlets).items()},
    )


def _predicted(machine: Machine, v: Variables, rows: Rows) -> dict[str, ca.DM]:
    """Predict each row's flow and power. A turbine's power uses the measured flow, so that error counts once."""
    speed_rpm = ca.DM(rows[SPEED.name])
    return {
        FLOW.name: machine.flow(v.pressure_Pa, v.outlet_density_kg_m3, speed_rpm),
        POWER.name: machine.power(v, ca.DM(rows[FLOW.name]), speed_rpm),
    }


def _predicted_values(plant: Plant, rows: Rows) -> Rows:
    """Return `_predicted` as NumPy arrays, for a machine whose parameters are numbers."""
    predicted = _predicted(plant.machine, _inlet_variables(plant, rows), rows)
    return {name: values.full().ravel() for name, values in predicted.items()}


def _usable_rows(plant: Plant, table: TurbineTable) -> tuple[Rows, list[LeftOut]]:
    """Return the rows for which the model holds, and those that are left out.

    The rows gain three columns: their number, the inlet's density and the isentropic enthalpy drop.
    """
    from nmpc_orc.plant.fluid_fitting.reference import expansion, machine_ports

    rows = dict(table.columns)
    states = zip(
        rows["inlet_pressure_Pa"], rows["inlet_temperature_K"], rows["outlet_pressure_Pa"], strict=True
    )
    superheat_K, rows["density_kg_m3"], rows["drop_J_kg"] = expansion(plant, list(states)).T
    ports = machine_ports(
        plant, list(zip(rows["inlet_pressure_Pa"], rows["inlet_temperature_K"], strict=True))
    )
    is_stopped = np.min([rows[FLOW.name], rows[POWER.name], rows["turbine_speed_rpm"]], axis=0) <= 0
    is_unchoked = rows["inlet_pressure_Pa"] < CHOKING_RATIO * rows["outlet_pressure_Pa"]
    tests = {
        "a reading is missing": ~np.isfinite(list(table.columns.values())).all(axis=0),
        "flow, speed or power is 0 or less": is_stopped,
        f"the inlet is no superheated {plant.fluid}": superheat_K < _TUNING.min_superheat_K,
        f"the pressure ratio is under {CHOKING_RATIO:g}": is_unchoked,
        f"CoolProp has no such state of {plant.fluid}": ~np.isfinite(
            [rows["drop_J_kg"], *ports.values()]
        ).all(axis=0),
    }
    reasons = np.select(list(tests.values()), list(tests), "")  # Each row gets the first reason that holds.
    if (reasons != "").mean() > _TUNING.max_unusable_share:
        raise InputError(
            f"{table.origin}: in nearly every row, {max(tests, key=reasons.tolist().count)}. Check the units, "
            f"and name the table's fluid, as in {term(overrides={'fluid': 'R245fa'})}."
        )
    rows["row"] = np.arange(1.0, len(reasons) + 1)
    return {name: column[reasons == ""] for name, column in rows.items()}, left_out_rows(reasons)
