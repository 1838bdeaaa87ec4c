"""How to read a log, as given on the command line or in a scenario file's [log] table."""

from dataclasses import dataclass

from nmpc_orc.support.definitions import Definition, Positive


@dataclass(frozen=True)
class LogOptions(Definition):
    """Columns, units and treatment of a log. Whatever is left out is taken from the file."""

    time: str | None = None
    mass_flow: str | None = None
    temperature: str | None = None
    flow_scale: Positive = 1.0
