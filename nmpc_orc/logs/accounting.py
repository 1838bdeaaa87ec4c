"""Drawing up the `Account` of a log from the columns that were read."""

from collections.abc import Sequence

from nmpc_orc.logs.account import Account, UnusedColumn, UsedColumn
from nmpc_orc.logs.choice import ColumnChooser
from nmpc_orc.logs.repair import Repaired
from nmpc_orc.logs.table import RawColumn


def account_of(
    chooser: ColumnChooser, columns: Sequence[Repaired], dates: RawColumn | None = None
) -> Account:
    """Return the account of a log of which these columns were used, with their clocks and any column of dates."""
    signals = [column.signal for column in columns]
    timelines = [signal.timeline for signal in signals if signal.timeline.column]
    used = [UsedColumn(timeline.column, "time", timeline.unit) for timeline in timelines]
    if dates and any(entry.unit == "clock time" and entry.column != dates.heading.label for entry in used):
        used.insert(0, UsedColumn(dates.heading.label, "date", "date"))
    clocks = {entry.column for entry in used}
    used += [
        UsedColumn(signal.heading.label, signal.quantity.signal_name, signal.unit.symbol)
        for signal in signals
    ]

    headings = {chooser.loader.heading_of(signal.column) for signal in signals}
    unused = []
    for heading in chooser.headings:
        is_empty = chooser.loader.is_empty(heading)
        if heading not in headings and heading.label not in clocks:
            reason = (
                "it has no numbers"
                if is_empty
                else chooser.passed_over.get(heading, "it was not recognised or not needed")
            )
            unused.append(UnusedColumn(heading.label, reason))
    repairs = dict.fromkeys(repair for column in columns for repair in column.repairs)
    return Account(list(dict.fromkeys(used)), unused, sorted(repairs, key=lambda repair: repair.start))
