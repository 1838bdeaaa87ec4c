"""Choosing the column for each role. Where several could be meant, the user chooses."""

import difflib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from nmpc_orc.logs.options import LogOptions
from nmpc_orc.logs.roles import Role, called, is_date, is_loose, match
from nmpc_orc.logs.stamps import holds_stamps
from nmpc_orc.logs.table import TEXT, Heading, RawColumn, RawTable
from nmpc_orc.logs.units import split_name, split_quantity, stated_units
from nmpc_orc.logs.vehicle_columns import FUEL, QUANTITIES, Quantity, recognised
from nmpc_orc.support.errors import InputError
from nmpc_orc.support.terms import log_term

_LISTED, _LABELS = 30, "first column"


@dataclass(frozen=True)
class Selection:
    signals: dict[Any, RawColumn]  # by role, or by the name of a further signal
    clocks: dict[Any, RawColumn]  # the time column of each signal; none if rows are counted instead
    dates: RawColumn | None
    labels: RawColumn | None = None
    times: Sequence[RawColumn] = ()  # all that could be a clock
    vehicle: dict[Quantity, list[RawColumn]] = field(default_factory=dict)  # the candidates for each


def select_columns(
    table: RawTable, options: LogOptions, notes: list[str], further: Mapping[str, Heading]
) -> Selection:
    """`further` are columns whose meaning is already known."""
    headings = [heading for heading in table.headings if heading not in further.values()]
    vehicle = {quantity: _vehicle_candidates(headings, quantity, options) for quantity in QUANTITIES}
    named = [
        one
        for key, found in vehicle.items()
        if key is not FUEL and getattr(options, key.option)
        for one in found
    ]
    headings = [heading for heading in headings if heading not in named]
    candidates: dict[Any, list[Heading]] = {name: [heading] for name, heading in further.items()}
    candidates |= {role: _candidates(headings, role, options) for role in Role} | vehicle
    adds_fuel = (
        options.fuel_flow is not None and options.mass_flow is None and bool(candidates[Role.AIR_FLOW])
    )
    is_sum = options.air_flow is not None or adds_fuel or not candidates[Role.MASS_FLOW]
    # Where rows are counted, their first cell tells samples from a summary.
    candidates[_LABELS] = list(table.headings[:1]) if options.sample_rate_Hz else []
    unused = [Role.MASS_FLOW] if is_sum else [Role.AIR_FLOW, Role.FUEL_FLOW]
    filled = _load(table, {role: [] if role in unused else found for role, found in candidates.items()})
    if not is_sum and not filled[Role.MASS_FLOW] and options.mass_flow is None:
        is_sum = bool(candidates[Role.AIR_FLOW] and candidates[Role.FUEL_FLOW])
        filled = _load(table, candidates) if is_sum else filled

    def choose(role: Role) -> RawColumn:
        column = _the_only(filled[role], candidates[role], headings, role)
        if getattr(options, role.value) is None and is_loose(column.heading, role, headings):
            notes.append(
                f"{column.heading} is only a loose match for the {role}; see {log_term(role.value)}."
            )
        return column

    signals: dict[Any, RawColumn] = {
        role: choose(role) for role in _flow_roles(is_sum, filled, options, notes)
    }
    signals[Role.TEMPERATURE] = choose(Role.TEMPERATURE)
    if options.power_limit is None and filled[Role.POWER_LIMIT]:
        notes.append(
            f"{filled[Role.POWER_LIMIT][0].heading} is not applied; {log_term('power_limit')} applies it."
        )
    elif filled[Role.POWER_LIMIT]:
        signals[Role.POWER_LIMIT] = choose(Role.POWER_LIMIT)
    elif options.power_limit is not None:
        notes.append(f"'{options.power_limit}' is empty, so there is no power limit.")
    signals |= {name: filled[name][0] for name in further if filled[name]}
    truck = {quantity: filled[quantity] for quantity in QUANTITIES if filled[quantity]}
    if options.sample_rate_Hz is not None:
        return Selection(signals, {}, None, next(iter(filled[_LABELS]), None), vehicle=truck)

    times = filled[Role.TIME]
    dates = next((column for column in times if is_date(column.heading) and column.is_text), None)
    if options.time is not None:
        times = [column for column in times if called([column.heading], options.time)]
    clocks = {role: clock_of(signal, times, headings, options, notes) for role, signal in signals.items()}
    _check_distinct(signals, clocks)
    return Selection(signals, clocks, dates, times=times, vehicle=truck)


def clock_of(
    signal: RawColumn,
    times: Sequence[RawColumn],
    headings: list[Heading],
    options: LogOptions,
    notes: list[str],
) -> RawColumn:
    if signal.clock is not None and options.time is None:
        return signal.clock
    return _the_only(_clocks_for(signal, times, notes), [], headings, Role.TIME)


def _vehicle_candidates(headings: list[Heading], quantity: Quantity, options: LogOptions) -> list[Heading]:
    if (wanted := getattr(options, quantity.option)) is None:
        return recognised(headings, quantity)
    return [] if wanted.lower() == "none" else _named(headings, wanted, quantity.option)


def _candidates(headings: list[Heading], role: Role, options: LogOptions) -> list[Heading]:
    if (wanted := getattr(options, role.value)) is None:
        named = [getattr(options, other.value) for other in Role]
        taken = [heading for name in named if name for heading in called(headings, name)]
        found = [heading for heading in headings if match(heading, role) and heading not in taken]
        best = max((match(heading, role) for heading in found), default=None)
        return [heading for heading in found if role is Role.TIME or match(heading, role) is best]
    if role is Role.FUEL_FLOW and wanted.lower() == "none":
        return []
    found = _named(headings, wanted, role.value)
    return found + [h for h in headings if role is Role.TIME and is_date(h) and h not in found]


def _named(headings: list[Heading], wanted: str, option: str) -> list[Heading]:
    if found := called(headings, wanted):
        return found
    nearest = difflib.get_close_matches(wanted, [heading.path for heading in headings], n=1)
    hint = f"Did you mean '{nearest[0]}'?" if nearest else f"The columns are {_listed(headings)}."
    raise InputError(f"{log_term(option)}: there is no column '{wanted}'. {hint}")


def _load(table: RawTable, candidates: dict[Any, list[Heading]]) -> dict[Any, list[RawColumn]]:
    """The candidates that hold any digit, read in one pass over the file."""
    wanted = list(dict.fromkeys(heading for found in candidates.values() for heading in found))
    columns = zip(wanted, table.load(wanted) if wanted else [], strict=True)
    loaded = {heading: _without_units(column) for heading, column in columns if _has_data(column)}
    return {role: [loaded[h] for h in found if h in loaded] for role, found in candidates.items()}


def _without_units(column: RawColumn) -> RawColumn:
    """If cells such as '894 kg/h' state the unit, it moves to the heading."""
    if not column.is_text or not any(split_quantity(cell)[1] for cell in column.cells[column.filled()][:5]):
        return column
    numbers, units = zip(*map(split_quantity, column.cells), strict=True)
    heading = replace(
        column.heading, annotations=(*column.heading.annotations, *filter(None, sorted(set(units))))
    )
    return replace(column, heading=heading, cells=np.array(numbers, TEXT))


def _has_data(column: RawColumn) -> bool:
    if not column.is_text:
        return bool(column.filled().any())
    return any(any(map(str.isdigit, cell)) for cell in column.cells[column.filled()])


def _flow_roles(
    is_sum: bool, filled: dict[Role, list[RawColumn]], options: LogOptions, notes: list[str]
) -> list[Role]:
    if not is_sum:
        return [Role.MASS_FLOW]
    if (options.fuel_flow or "none").lower() != "none" or (filled[Role.AIR_FLOW] and filled[Role.FUEL_FLOW]):
        if options.air_flow is None or options.fuel_flow is None:
            notes.append("The exhaust flow is taken as air flow plus fuel flow.")
        return [Role.AIR_FLOW, Role.FUEL_FLOW]
    if options.air_flow is not None or (options.fuel_flow and filled[Role.AIR_FLOW]):
        notes.append(
            f"The exhaust flow is the air flow alone, a few percent low; {log_term('fuel_flow')} adds the fuel."
        )
        return [Role.AIR_FLOW]
    return [Role.MASS_FLOW]


def _clocks_for(signal: RawColumn, times: Sequence[RawColumn], notes: list[str]) -> list[RawColumn]:
    """The time columns that could belong to a signal."""
    fitting = [time for time in times if len(time.cells) == len(signal.cells)]
    if times and not fitting:
        raise InputError(
            f"{signal.heading} has {len(signal.cells)} values, but {times[0].heading} has "
            f"{len(times[0].cells)}. Name its time with {log_term('time')}, or save vectors of one length."
        )
    fitting = [time for time in fitting if time.heading.group == signal.heading.group] or fitting
    fitting = [time for time in fitting if not is_date(time.heading)] or fitting
    if len(fitting) < 2:
        return fitting
    # Loggers with mixed rates repeat the time column in front of each signal or group of signals.
    names = {tuple(word for word in split_name(t.heading.name)[0] if not word.isdigit()) for t in fitting}
    before = [time for time in fitting if time.heading.position < signal.heading.position]
    if len(names) == 1 and before:
        if not all(_same_cells(time, fitting[0]) for time in fitting):
            notes.append(f"{signal.heading} is timed by column #{before[-1].heading.position + 1}.")
        return before[-1:]
    elapsed = [time for time in fitting if stated_units(time.heading) and not holds_stamps(time)]
    if len(elapsed) == 1 and all(holds_stamps(time) for time in fitting if time is not elapsed[0]):
        notes.append(
            f"Time is taken from {elapsed[0].heading}, not from the clock time; see {log_term('time')}."
        )
        return elapsed
    return fitting


def _same_cells(first: RawColumn, second: RawColumn) -> bool:
    same_unit = stated_units(first.heading) == stated_units(second.heading)
    return same_unit and np.array_equal(first.cells, second.cells, equal_nan=not first.is_text)


def _the_only(
    columns: list[RawColumn], named: list[Heading], headings: list[Heading], role: Role
) -> RawColumn:
    option = log_term(role.value)
    if columns and all(
        other.is_text == columns[0].is_text and _same_cells(columns[0], other) for other in columns
    ):
        return columns[0]
    if columns:
        listed = ", ".join(_described(column.heading) for column in columns[:_LISTED])
        raise InputError(
            f"several columns could be the {role}: {listed}. "
            f"Choose one with {option}, by its name or by its position as '#N'."
        )
    if named:
        raise InputError(f"there are no numbers in {_listed(named)}. Name the {role} column with {option}.")
    other_way = {
        Role.MASS_FLOW: f", or give {log_term('air_flow')} and {log_term('fuel_flow')}",
        Role.TIME: f", or give {log_term('sample_rate_Hz')}",
    }
    raise InputError(
        f"no column was recognised as the {role}. Name it with {option}{other_way.get(role, '')}. "
        f"The columns are {_listed(headings)}."
    )


def _check_distinct(signals: dict[Role, RawColumn], clocks: dict[Role, RawColumn]) -> None:
    roles = {clock.heading: Role.TIME for clock in clocks.values()}
    for role, column in signals.items():
        if isinstance(role, Role) and (other := roles.setdefault(column.heading, role)) is not role:
            raise InputError(
                f"{log_term(other.value)} and {log_term(role.value)} both name {column.heading}."
            )


def _described(heading: Heading) -> str:
    return f"{heading} ({', '.join((f'#{heading.position + 1}', *heading.annotations))})"


def _listed(headings: Sequence[Heading]) -> str:
    more = f" and {len(headings) - _LISTED} more" if len(headings) > _LISTED else ""
    return ", ".join(map(str, headings[:_LISTED])) + more
