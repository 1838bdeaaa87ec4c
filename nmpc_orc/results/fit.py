"""The record of `fit` in `results.json`."""

from dataclasses import dataclass, field

from nmpc_orc.logs.account import Account
from nmpc_orc.results.signals import Shown


@dataclass(frozen=True)
class FittedParameter:
    """A parameter's fitted value, the ends of its 95 % confidence interval, and its value before the fit."""

    value: float
    low: float
    high: float
    identifiable: bool
    """Whether it is known: a measured signal determines it, and the fitted plant describes the data."""
    start: float
    why_unknown: str = ""
    """If it is not known, the reason. Results of earlier releases have none."""


@dataclass(frozen=True)
class Omission:
    """A part of a log that was left out. Its ends are times in the file in seconds, or row numbers."""

    start: float
    end: float
    reason: str


@dataclass(frozen=True)
class FittedLog:
    """A file that was fitted, or used to check the fit."""

    name: str
    is_check: bool
    is_series: bool
    """Whether it is a time series. Otherwise its rows are separate points, and `time_s` holds their numbers."""
    left_out: list[Omission]
    trajectory: str
    """The name of the CSV file with its measured and simulated values."""
    reading: Account = field(default_factory=Account)
    """The columns that were used and unused, and the stretches that were repaired."""


@dataclass(frozen=True)
class Fit:
    """The result of one fit."""

    parameters: dict[str, FittedParameter]
    errors: dict[str, dict[str, float | None]]
    """The RMS of simulated minus measured for each measured column, under the keys `fit` and `check`."""
    start_errors: dict[str, dict[str, float | None]]
    """The same errors for the plant that the fit started from."""
    describes_data: bool
    misfits: list[str]
    """The reasons why the fitted plant does not describe the data. There are none if it does."""
    advice: list[str]
    """What to measure next, for the parameters that are not identifiable."""
    converged: bool
    plant_file: str
    logs: list[FittedLog]
    measured: list[Shown]
    """The signals that the model predicts."""
    given: list[Shown]
    """The signals that drive the model."""
    has_only_warnings: bool = False
    """Whether the fitted plant matches the samples that were used, so that `misfits` only warn about columns."""
