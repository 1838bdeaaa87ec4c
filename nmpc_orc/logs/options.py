"""How to read a log, as given on the command line or in a scenario file's [log] table."""

import math
from dataclasses import dataclass, field
from typing import Any

from nmpc_orc.support.definitions import Definition
from nmpc_orc.support.errors import InputError
from nmpc_orc.support.terms import log_term

_EXCLUSIVE = (
    ("mass_flow", "air_flow"),
    ("time", "sample_rate_Hz"),
    ("thermal_lag_s", "thermal_mass_J_K"),
)
"""The pairs of options of which only one may be given."""


def _option(description: str, default: float | None = None) -> Any:
    """Declare a field, with the help text of its flag."""
    return field(default=default, metadata={"help": description})


@dataclass(frozen=True)
class LogOptions(Definition):
    """Columns, units and treatment of a log. Whatever is left out is taken from the file.

    A column is given by its name, or by its position as '#3'.
    """

    time: str | None = _option("The time column, by name or as '#1'.")
    mass_flow: str | None = _option("The exhaust mass flow column.")
    temperature: str | None = _option("The exhaust temperature column.")
    air_flow: str | None = _option("The intake air column, if exhaust flow is air plus fuel.")
    fuel_flow: str | None = _option("The fuel column, for air plus fuel and for the fuel saved; or none.")
    power_limit: str | None = _option("A column of turbine power limits; empty means none.")

    time_unit: str | None = _option("Unit of the time column: s, ms, min, h or d.")
    mass_flow_unit: str | None = _option("Unit of exhaust flow: kg/s, kg/h, g/s, lb/min.")
    temperature_unit: str | None = _option("Unit of temperature: K, degC or degF.")
    air_flow_unit: str | None = _option("Unit of the air column, such as kg/h.")
    fuel_flow_unit: str | None = _option("Unit of the fuel column, such as g/s or L/h.")
    power_limit_unit: str | None = _option("Unit of the power limit: W or kW.")

    start_s: float | None = _option("Start of the window to use, in seconds from the first row.")
    end_s: float | None = _option("End of the window to use, in seconds from the first row.")
    flow_scale: float = _option("Multiply the flow by this, for another engine size.", 1.0)
    thermal_lag_s: float | None = _option(
        "Lag an engine-out temperature by this fixed time constant, in seconds."
    )
    thermal_mass_J_K: float | None = _option(
        "Lag an engine-out temperature by the aftertreatment's heat capacity, in J/K."
    )
    max_gap_s: float = _option("The longest gap to interpolate across, in seconds.", 10.0)
    error_code: float | None = _option("A value that the logger writes when a sensor fails.")
    sample_rate_Hz: float | None = _option("Rows a second, in place of a time column.")

    sheet: str | None = _option("The sheet of a workbook.")
    encoding: str | None = _option("The encoding of a text file, such as cp1251.")
    decimal: str | None = _option("The decimal mark: '.' or ','.")
    date_order: str | None = _option("How to read a date such as 01/02/2024: dmy or mdy.")

    vehicle_speed: str | None = _option("The vehicle speed column, for a cooling system; or none.")
    ambient_temperature: str | None = _option(
        "The ambient temperature column, for the heat loss and any radiator; or none."
    )
    cooling_limit: str | None = _option("A column of limits on the condenser's heat; empty means none.")
    engine_power: str | None = _option("The engine power column, for the fuel saved; or none.")
    vehicle_speed_unit: str | None = _option("Unit of vehicle speed: km/h, mph or m/s.")
    ambient_temperature_unit: str | None = _option("Unit of ambient temperature: K, degC or degF.")
    cooling_limit_unit: str | None = _option("Unit of the cooling limit: W or kW.")
    engine_power_unit: str | None = _option("Unit of engine power: W, kW, hp or PS.")

    def __post_init__(self) -> None:
        """Refuse values that are out of range, and options that contradict each other."""
        for name, value in vars(self).items():
            if isinstance(value, float) and not math.isfinite(value):
                raise InputError(f"{log_term(name)} should be a finite number, not {value}.")
        for name in ("end_s", "flow_scale", "max_gap_s", "sample_rate_Hz"):
            if (value := getattr(self, name)) is not None and value <= 0:
                raise InputError(f"{log_term(name)} should be greater than 0, not {value:g}.")
        for name in ("start_s", "thermal_lag_s", "thermal_mass_J_K"):
            if (value := getattr(self, name)) is not None and value < 0:
                raise InputError(f"{log_term(name)} should be 0 or more, not {value:g}.")
        for name, choices in (("decimal", (".", ",")), ("date_order", ("dmy", "mdy"))):
            if (value := getattr(self, name)) not in (None, *choices):
                raise InputError(
                    f"{log_term(name)} should be '{choices[0]}' or '{choices[1]}', not '{value}'."
                )
        for first, second in _EXCLUSIVE:
            if getattr(self, first) is not None and getattr(self, second) is not None:
                raise InputError(f"Give {log_term(first)} or {log_term(second)}, not both.")
        if self.end_s is not None and self.end_s <= (self.start_s or 0):
            raise InputError(
                f"{log_term('end_s')} ({self.end_s:g} s) should be after {log_term('start_s')} ({self.start_s:g} s)."
            )
