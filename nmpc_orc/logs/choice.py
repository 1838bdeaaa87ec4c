"""The second half of the column matcher: it chooses a quantity's column by names and by values.

The columns whose names fit best come first. Their values are then held against those that the quantity has:

- A column whose values are not typical loses against one whose values are.
- If its name is also loose, it is never taken, and the names that fit less well get their turn.
- A stand-in, such as a set point, is taken only if no column of a vaguer name has typical values.
- If several columns are left, the user has to choose.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from nmpc_orc.logs.candidates import Loader, only_column
from nmpc_orc.logs.column_units import column_unit
from nmpc_orc.logs.error_codes import USUAL_CODES, is_any_of
from nmpc_orc.logs.matching import find_columns, is_loose, listed, match, match_by_rules
from nmpc_orc.logs.options import LogOptions
from nmpc_orc.logs.quantity import UNBOUNDED, Match, Quantity, QuantityRole
from nmpc_orc.logs.table import Heading, RawColumn, RawTable
from nmpc_orc.logs.units import Kind
from nmpc_orc.support.errors import InputError


@dataclass(frozen=True)
class ChoiceThresholds:
    """The thresholds by which a column's values are judged. They are empirical."""

    peak_quantile: float = 0.98
    """This quantile stands for a column's peak, so that a few spikes do not count."""
    barometer_Pa: tuple[float, float] = (0.6e5, 1.1e5)
    """The air's pressure lies in this range, from a mountain pass to a fine day at sea level."""
    barometer_swing_Pa: float = 4e3
    """The weather moves it by less than this during a test."""
    least_noted_samples: int = 10
    """A firmly named column gets a note on its values only if it has so many. A few rows say little."""
    agreement: float = 0.02
    """Two columns measure the same thing if their medians differ by less than this share."""
    feedback_distance: float = 0.15
    """Any share has typical values, so one could be a command's feedback only if their medians are this near."""


_THRESHOLDS = ChoiceThresholds()


class ValueFit(Enum):
    """How a column's values suit a quantity."""

    TYPICAL = auto()
    UNKNOWN = auto()
    """Its unit or its numbers cannot be read. If it is chosen, the next step says why."""
    ATYPICAL = auto()
    BAROMETRIC = auto()
    """It is the air's pressure, and the quantity is not."""


@dataclass(frozen=True, eq=False)
class _JudgedColumn:
    column: RawColumn
    values: ValueFit
    count: int = 0
    median: float = np.nan
    """The median of its values in SI units."""
    extent: str = ""
    """Its range, as the file writes it."""

    def __str__(self) -> str:
        return f"{self.column.heading} ({self.extent})"


class ColumnChooser:
    """It chooses the columns of one table, a quantity at a time. A chosen column cannot serve a later quantity."""

    def __init__(
        self,
        table: RawTable,
        options: LogOptions,
        notes: list[str],
        judged_cells: Callable[[RawColumn], np.ndarray | slice] = lambda _: slice(None),
    ) -> None:
        """`judged_cells` selects the cells of a column whose values count. By default, all do."""
        self._judged_cells = judged_cells
        self.headings = table.headings
        self.loader = Loader(table)
        self.taken: set[Heading] = set()
        self.passed_over: dict[Heading, str] = {}
        """The reason why each column that was considered for some quantity was not chosen for it."""
        self._options = options
        self._notes = notes
        self._grades: dict[Quantity, dict[Heading, Match]] = {}

    def named(self, quantity: Quantity) -> list[Heading]:
        """Return the column that the user names, or else the free columns whose names fit best."""
        given = quantity.given_column(self._options)
        return find_columns(
            self.headings if given is not None else list(self._graded(quantity)), quantity, given
        )

    def reserve(self, quantities: Iterable[Quantity]) -> None:
        """Keep the columns that the user names for these quantities from being recognised as others."""
        for quantity in quantities:
            if quantity.given_column(self._options) is not None:
                self.taken.update(self.named(quantity))

    def choose(
        self, quantity: Quantity, least: Match = Match.GENERIC, is_final: bool = True
    ) -> RawColumn | None:
        """Return the quantity's column among names of the grade `least` or better, or None if none will do.

        Unless this try `is_final`, a column with atypical values is left to other quantities.
        """
        if quantity.given_column(self._options) is not None:
            named = self.named(quantity)
            columns = self.loader.load(named)
            return only_column(quantity, columns, named, self.headings) if columns else None
        for grade in sorted(set(self._graded(quantity).values()), reverse=True):
            if grade < least:
                break
            candidates = self._candidates(quantity, [grade])
            if not candidates:  # The best names are on empty columns, and a worse one is no substitute.
                return None
            if kept := self._weighed(quantity, grade, candidates, is_final):
                column = only_column(quantity, [candidate.column for candidate in kept], [], self.headings)
                if grade is Match.STAND_IN:
                    self._check_stand_in(quantity, kept[0])
                self._accept(quantity, kept[0])
                return column
        return None

    def require(self, quantity: Quantity) -> RawColumn:
        """Return the quantity's column, or raise an error that says why there is none."""
        if column := self.choose(quantity):
            return column
        named = self.named(quantity)
        if doubted := [self._judge(quantity, column) for column in self.loader.load(named)]:
            raise InputError(
                f"by its name, {quantity.in_words} could be {' or '.join(map(str, doubted))}, but such values do not "
                f"suit it. Name its column with {quantity.column_example}, or check {quantity.unit_option}. "
                f"The columns are {listed(self.headings)}."
            )
        return only_column(quantity, [], named, self.headings)

    def pass_over(self, column: RawColumn, reason: str) -> None:
        self.passed_over[self.loader.heading_of(column)] = reason

    def lookalikes(self, quantity: Quantity) -> list[Heading]:
        """Return the free columns whose unit and values suit the quantity, though their names do not say enough."""
        return [candidate.column.heading for candidate in self._lookalikes(quantity)]

    def _lookalikes(self, quantity: Quantity) -> list[_JudgedColumn]:
        candidates = self._candidates(quantity, [Match.GENERIC, Match.UNIT_ONLY])
        return [candidate for candidate in candidates if candidate.values is ValueFit.TYPICAL]

    def _check_stand_in(self, quantity: Quantity, stand_in: _JudgedColumn) -> None:
        """Refuse a stand-in if another column could be the reading itself, and otherwise note that it is one."""
        rivals = [
            rival.column.heading
            for rival in self._lookalikes(quantity)
            if quantity.readings.typical_peak != UNBOUNDED
            or abs(rival.median - stand_in.median) < _THRESHOLDS.feedback_distance
        ]
        nature = "is a set point" if quantity.role is QuantityRole.INPUT else "is measured at another place"
        subject = f"{stand_in.column.heading} {nature}"
        if rivals:
            raise InputError(
                f"{subject}, so it could only stand in for {quantity.in_words}. By unit and values, {listed(rivals)} "
                f"could be the reading itself. Choose one with {quantity.column_example}."
            )
        self._notes.append(
            f"{subject}. It stands in for {quantity.in_words}, since no column was recognised as the reading itself; "
            f"see {quantity.column_example}."
        )

    def _graded(self, quantity: Quantity) -> dict[Heading, Match]:
        """Return the grade of each free column whose name fits at all. A wide table is graded once a quantity."""
        if quantity not in self._grades:
            self._grades[quantity] = {
                heading: grade for heading in self.headings if (grade := match(heading, quantity))
            }
        return {
            heading: grade for heading, grade in self._grades[quantity].items() if heading not in self.taken
        }

    def _free(self) -> list[Heading]:
        return [heading for heading in self.headings if heading not in self.taken]

    def _candidates(self, quantity: Quantity, grades: Sequence[Match]) -> list[_JudgedColumn]:
        headings = [heading for heading, grade in self._graded(quantity).items() if grade in grades]
        return [self._judge(quantity, column) for column in self.loader.load(headings)]

    def _weighed(
        self, quantity: Quantity, grade: Match, candidates: list[_JudgedColumn], is_final: bool
    ) -> list[_JudgedColumn]:
        """Return those candidates of one grade that their values do not rule out, and any rivals that they have."""
        if grade is Match.EXACT:
            return candidates
        rivals = self._candidates(quantity, [Match.SPECIFIC]) if grade is Match.OWN_WORDS else []
        rivals = [rival for rival in rivals if rival.values is ValueFit.TYPICAL]
        kept = [
            candidate for candidate in candidates if candidate.values in (ValueFit.TYPICAL, ValueFit.UNKNOWN)
        ]
        if not kept and not rivals and (is_final or grade is Match.OWN_WORDS):
            kept = [
                candidate
                for candidate in candidates
                if candidate.values is ValueFit.ATYPICAL and not self._is_loose(quantity, candidate)
            ]
        for candidate in candidates:
            if candidate not in kept:
                self.pass_over(
                    candidate.column, f"its values, {candidate.extent}, do not suit {quantity.in_words}"
                )
        # A signal's own words may say as little as 'Pressure'. They then win only over a rival that agrees.
        if kept and match_by_rules(kept[0].column.heading, quantity) < Match.SPECIFIC:
            kept += [
                rival for rival in rivals if abs(rival.median / kept[0].median - 1) > _THRESHOLDS.agreement
            ]
        return kept

    def _accept(self, quantity: Quantity, chosen: _JudgedColumn) -> None:
        """Take a column, and note what speaks against it."""
        heading = chosen.column.heading
        self.taken.add(self.loader.heading_of(chosen.column))
        for other, grade in self._graded(quantity).items():
            if grade >= Match.SPECIFIC:
                self.passed_over.setdefault(other, f"{heading} is used as {quantity.in_words}")
        is_nearby = match(heading, quantity) is Match.STAND_IN and quantity.role is not QuantityRole.INPUT
        if self._is_loose(quantity, chosen) and not is_nearby:
            self._notes.append(
                f"{heading} is only a loose match for {quantity.in_words}; see {quantity.column_example}."
            )
        elif (
            chosen.values is ValueFit.ATYPICAL
            and chosen.count >= _THRESHOLDS.least_noted_samples
            and match(heading, quantity) is not Match.EXACT
        ):
            self._notes.append(
                f"{heading} is used as {quantity.in_words}, though its values, {chosen.extent}, are unusual for that; "
                f"see {quantity.column_example} and {quantity.unit_option}."
            )

    def _is_loose(self, quantity: Quantity, candidate: _JudgedColumn) -> bool:
        heading = self.loader.heading_of(candidate.column)
        return is_loose(heading, quantity, [heading, *self._free()])

    def _judge(self, quantity: Quantity, column: RawColumn) -> _JudgedColumn:
        """Hold a column's values against the quantity's."""
        try:
            unit = column_unit(column.heading, quantity, self._options, [])
            raw = self.loader.numbers(column, self._options.decimal)[self._judged_cells(column)]
        except InputError:
            return _JudgedColumn(column, ValueFit.UNKNOWN)
        raw = raw[~np.isnan(raw) & ~is_any_of(raw, self._options.error_code, *USUAL_CODES)]
        if unit is None or not raw.size:
            return _JudgedColumn(column, ValueFit.UNKNOWN)
        readings = quantity.readings
        values = unit.to_si(raw) * (self._options.flow_scale if readings.truck_kg_s else 1)
        possible = (values >= readings.possible[0]) & (values <= readings.possible[1])
        if possible.mean() > 1 - _THRESHOLDS.peak_quantile:
            raw, values = raw[possible], values[possible]
        low, peak = np.quantile(values, [1 - _THRESHOLDS.peak_quantile, _THRESHOLDS.peak_quantile])
        verdict = (
            ValueFit.TYPICAL
            if readings.typical_peak[0] <= peak <= readings.typical_peak[1]
            else ValueFit.ATYPICAL
        )
        is_air = _THRESHOLDS.barometer_Pa[0] < low and peak < min(
            _THRESHOLDS.barometer_Pa[1], low + _THRESHOLDS.barometer_swing_Pa
        )
        if verdict is ValueFit.ATYPICAL and unit.kind is Kind.PRESSURE and is_air:
            verdict = ValueFit.BAROMETRIC
        extent = f"{raw.min():.4g} to {raw.max():.4g}" if np.ptp(raw) else f"always {raw[0]:.4g}"
        return _JudgedColumn(column, verdict, len(raw), float(np.median(values)), f"{extent} {unit.symbol}")
