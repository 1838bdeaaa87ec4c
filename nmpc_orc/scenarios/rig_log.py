"""A log that has the plant's inputs beside the exhaust, and perhaps measurements of its answer."""

import dataclasses
import os
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from nmpc_orc.logs.faults import equals, temperature_faults
from nmpc_orc.logs.formats.detection import open_table
from nmpc_orc.logs.options import LogOptions
from nmpc_orc.logs.reader import exhaust_log, naming_errors, numbers_of
from nmpc_orc.logs.resampling import Series
from nmpc_orc.logs.roles import Role, called, match
from nmpc_orc.logs.selection import select_columns
from nmpc_orc.logs.table import TEXT, Heading, RawColumn, RawTable
from nmpc_orc.logs.timeline import read_timelines
from nmpc_orc.logs.units import parse_unit, stated_units, symbols
from nmpc_orc.plant.layout import Layout
from nmpc_orc.plant.signals import Signal, Surroundings, names_of
from nmpc_orc.scenarios.scenario import CoolingLimit, PowerLimit, Scenario, merge_times
from nmpc_orc.support.errors import InputError, suggestion
from nmpc_orc.support.terms import term

_PLAUSIBLE = {"": (0, 1.001), "K": (150, 1500), "Pa": (1e3, 3e7), "kg/s": (0, 50), "rpm": (0, 1e6)}
"""Of an input or a measurement, by its unit."""
_STEADY_SPACING_S = 60.0
_POINT_SPACING_S = (
    5.0  # given to points without a time: so far apart that no jump between them counts as a glitch
)


@dataclass(frozen=True)
class RigLog:
    """In SI units, and in the time of its scenario."""

    origin: str
    scenario: Scenario
    inputs: dict[str, Series]
    measured: dict[str, Series]
    first_state: np.ndarray | None
    """If it has every state, as a trajectory does."""
    is_steady: bool = False
    """Whether each row is a steady point of its own."""

    @property
    def name(self) -> str:
        return self.scenario.name

    def inputs_at(self, time_s: np.ndarray | float) -> np.ndarray:
        """Each holds from its row on. Inputs are on the last axis."""
        held = [
            one.values[np.searchsorted(one.time_s[1:], np.add(time_s, 1e-6))] for one in self.inputs.values()
        ]
        return np.stack(held, axis=-1)


def opened(source: Any, options: LogOptions) -> tuple[str, RawTable]:
    """A file or a DataFrame, and what messages call it."""
    is_file = isinstance(source, str | os.PathLike)
    with naming_errors(origin := str(source) if is_file else "table"):
        return origin, open_table(Path(source).expanduser(), options) if is_file else _frame_table(source)


def check_names(known: Collection[str], columns: Mapping[str, str], units: Mapping[str, str]) -> None:
    for keyword, given in ("columns", columns), ("units", units):
        for name in given.keys() - set(known):
            raise InputError(
                f"{term(keyword)}: '{name}' is no input or measurement. {suggestion(name, known)}"
            )


def read_rig_log(
    source: Any, layout: Layout, options: LogOptions, columns: Mapping[str, str], units: Mapping[str, str]
) -> RigLog:
    """`columns` and `units` are by the signals' names."""
    return rig_log(*opened(source, options), layout, options, columns, units)


def read_log_or_points(
    origin: str,
    table: RawTable,
    layout: Layout,
    options: LogOptions,
    columns: Mapping[str, str],
    units: Mapping[str, str],
) -> RigLog:
    """Rows are steady points if they have no time, or lie a minute or more apart."""
    is_timed = options.time or options.sample_rate_Hz or any(match(one, Role.TIME) for one in table.headings)
    with naming_errors(origin):
        is_timed = is_timed or any(column.clock for column in table.load(table.headings[:1]))
    if is_timed:
        log = rig_log(origin, table, layout, options, columns, units)
        if np.median(np.diff(log.scenario.time_s)) < _STEADY_SPACING_S:
            return log
        notes = [note for note in log.scenario.notes if not note.startswith("Rows are")]
    else:
        spaced = dataclasses.replace(options, sample_rate_Hz=1 / _POINT_SPACING_S, max_gap_s=_POINT_SPACING_S)
        log = rig_log(origin, table, layout, spaced, columns, units)
        notes = list(log.scenario.notes)
    cause = f"Its rows are {_STEADY_SPACING_S:g} s or more apart" if is_timed else "It has no time column"
    scenario = dataclasses.replace(
        log.scenario, notes=(f"{cause}, so each row is taken as a steady point.", *notes)
    )
    return dataclasses.replace(log, scenario=scenario, is_steady=True)


def rig_log(
    origin: str,
    table: RawTable,
    layout: Layout,
    options: LogOptions,
    columns: Mapping[str, str],
    units: Mapping[str, str],
) -> RigLog:
    signals, notes = {one.name: one for one in (*layout.inputs, *layout.measured)}, list[str]()
    check_names(signals, columns, units)
    with naming_errors(origin):
        further = {one.name: one for one in table.headings if one.name in layout.State._fields}
        further |= {
            name: found for name, one in signals.items() if (found := heading_of(table, one, columns))
        }
        selection = select_columns(table, options, notes, further)
        for name in names_of(layout.inputs):
            if name not in selection.signals:
                raise InputError(
                    f"it has no values of the input {name}. Add that column, or give {term(columns={name: 'NAME'})}."
                )
        timelines = read_timelines(selection, options, notes)
        log, series = exhaust_log(selection, timelines, options, notes, thinned=False), {}
        for name in further.keys() & selection.signals.keys():
            values, time_s = numbers_of(selection, name, timelines[name], options), timelines[name].time_s
            values[equals(values, options.error_code)] = np.nan
            if name in signals:
                values = in_si(signals[name], selection.signals[name], time_s, values, units.get(name), notes)
            series[name] = Series(
                (time_s - (options.start_s or 0))[np.isfinite(values)].round(6), values[np.isfinite(values)]
            )
    inputs, measured = (
        {one.name: series[one.name] for one in kind if one.name in series}
        for kind in (layout.inputs, layout.measured)
    )
    time_s = merge_times(
        log.time_s, np.unique(np.concatenate([log.time_s, *(one.time_s for one in measured.values())]))
    )
    exhaust = [np.interp(time_s, log.time_s, one) for one in (log.mass_flow_kg_s, log.temperature_K)]
    limits = tuple(PowerLimit(*limit) for limit in log.power_limits)
    all_notes = tuple(dict.fromkeys([*table.notes, *log.notes, *sorted(notes)]))
    scenario = Scenario(
        Path(origin).stem,
        time_s,
        exhaust[0],
        exhaust[1],
        power_limits=limits,
        notes=all_notes,
        cooling_limits=tuple(CoolingLimit(*limit) for limit in log.vehicle.cooling_limits),
        surroundings=Surroundings(**{name: one.at(time_s) for name, one in log.vehicle.surroundings.items()}),
        cooling_notes=log.vehicle.surroundings_notes(log.vehicle.surroundings),
    )
    state = [series[name].at(0.0) for name in layout.State._fields if name in series]
    return RigLog(
        origin, scenario, inputs, measured, np.array(state) if len(state) == len(layout.states) else None
    )


def heading_of(table: RawTable, signal: Signal, columns: Mapping[str, str]) -> Heading | None:
    """The column that was named for it, or else the one with its name, in whatever unit."""
    headings, wanted = list(table.headings), columns.get(signal.name)
    found = (
        called(headings, wanted) if wanted else called(headings, signal.name) or called(headings, signal.stem)
    )
    if wanted and not found:
        raise InputError(
            f"{term('columns')}: there is no column '{wanted}'. {suggestion(wanted, (one.path for one in headings))}"
        )
    if len(found) > 1:
        choice = term(columns={signal.name: "NAME"})
        raise InputError(
            f"several columns could be {signal.name}: {', '.join(map(str, found))}. Choose one, as in {choice}."
        )
    return found[0] if found else None


def in_si(
    signal: Signal,
    column: RawColumn,
    time_s: np.ndarray,
    raw: np.ndarray,
    given: str | None,
    notes: list[str],
) -> np.ndarray:
    """With NaN in place of what cannot be."""
    heading, own = column.heading, parse_unit(signal.unit or "fraction")
    stated = next((unit for unit in stated_units(heading) if own and unit.kind is own.kind), None)
    unit = parse_unit(given) if given else stated or (None if signal.unit else own)
    fix = term(units={signal.name: "UNIT"})
    if (
        own is None and heading.name == signal.name
    ):  # a unit that the reader does not know needs no converting
        return raw
    if own is None or unit is None or unit.kind is not own.kind:
        choices = ", ".join(symbols((own.kind,))) if own else signal.unit
        raise InputError(
            f"{heading} has no unit that suits {signal.name}. Give {fix}, with one of {choices}."
        )
    if stated and unit != stated:
        notes.append(f"{heading} is read in {unit.symbol} as asked; the file says {stated.symbol}.")
    values, (low, high) = raw * unit.scale + unit.offset, _PLAUSIBLE.get(signal.unit, (-np.inf, np.inf))
    impossible, known = (values < low) | (values > high), np.count_nonzero(np.isfinite(values))
    if impossible.sum() >= known / 5:
        raise InputError(
            f"{heading} in {unit.symbol} is impossible for {signal.name} in {impossible.sum()} rows. "
            f"Check the column, or give {fix}."
        )
    if signal.unit == "K":
        impossible |= temperature_faults(time_s, raw, values) & np.isfinite(values)
    if impossible.any():
        notes.append(f"Error codes or impossible values in {heading} were left out: {impossible.sum()}.")
    return np.where(impossible, np.nan, values)


def _frame_table(source: Any) -> RawTable:
    import pandas

    try:
        frame = pandas.DataFrame(dict(source) if isinstance(source, Mapping) else source)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"it is no file name, DataFrame or dict of equally long columns ({error})."
        ) from None
    frame = frame.reset_index(drop=frame.index.name in (None, *frame.columns))

    def column(heading: Heading) -> RawColumn:
        cells = frame.iloc[:, heading.position]
        if pandas.api.types.is_numeric_dtype(cells):
            return RawColumn(heading, cells.to_numpy(float, na_value=np.nan))
        return RawColumn(
            heading, np.array([str(cell) for cell in cells.astype(object).where(cells.notna(), "")], TEXT)
        )

    return RawTable(
        [Heading(*entry) for entry in enumerate(map(str, frame.columns))],
        lambda wanted: list(map(column, wanted)),
    )
