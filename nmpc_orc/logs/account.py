"""The account of how a log was read: the columns that were used, those that were not, and what was repaired."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import Self


@dataclass(frozen=True)
class UsedColumn:
    column: str
    role: str
    """The name of the signal that it was read as."""
    unit: str


@dataclass(frozen=True)
class UnusedColumn:
    column: str
    reason: str


@dataclass(frozen=True)
class Repair:
    """A stretch of a column that was repaired or left out. Its ends are seconds from the first row, or row numbers."""

    column: str
    start: float
    end: float
    samples: int
    """The number of samples concerned. Faults that lie close together are one stretch, with good samples between."""
    finding: str
    action: str


@dataclass(frozen=True)
class Account:
    """It is stored as `reading` in results.json. Results of earlier releases have an empty one."""

    used: list[UsedColumn] = field(default_factory=list)
    unused: list[UnusedColumn] = field(default_factory=list)
    repairs: list[Repair] = field(default_factory=list)

    def column_of(self, role: str) -> str:
        """Return the quoted name of a signal's column, for a message. A sum of columns gets the signal's name."""
        return next((f"'{entry.column}'" for entry in self.used if entry.role == role), role)

    def without(self, roles: Collection[str], reason: str) -> Self:
        """Return this account with the columns of these roles among the unused ones, unless they have another role."""
        used = [entry for entry in self.used if entry.role not in roles]
        dropped = {entry.column for entry in self.used} - {entry.column for entry in used}
        return replace(
            self,
            used=used,
            unused=[*self.unused, *(UnusedColumn(column, reason) for column in sorted(dropped))],
        )
