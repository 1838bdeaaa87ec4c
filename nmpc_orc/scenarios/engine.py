"""The engine's work and fuel over a drive, against which a truck engineer measures what is recovered."""

from dataclasses import dataclass

from nmpc_orc.support.definitions import Definition, Fraction, Positive


@dataclass(frozen=True)
class Engine(Definition):
    """A scenario file's [engine] table. The defaults are assumed."""

    efficiency: Fraction = 0.42
    """From fuel to crankshaft. It counts unless both the power and the fuel flow are known."""
    heating_value_J_kg: Positive = 42.7e6
    transfer_efficiency: Fraction = 1.0
    """The share of the cycle's net energy that replaces work at the crankshaft."""
    mean_power_W: Positive | None = None
    mean_fuel_flow_kg_s: Positive | None = None
    """Both stand in for a log's columns."""


@dataclass(frozen=True)
class EngineWork:
    work_J: float
    fuel_kg: float
    transfer_efficiency: float
    assumptions: str

    def share(self, recovered_J: float) -> float:
        return recovered_J / self.work_J

    def fuel_saved_kg(self, recovered_J: float) -> float:
        return self.transfer_efficiency * self.share(recovered_J) * self.fuel_kg


def engine_work(
    engine: Engine, duration_s: float, logged_power_W: float | None, logged_fuel_kg_s: float | None
) -> EngineWork | None:
    """From the means over the drive. None if neither is known, or the engine was off."""
    power_W, fuel_kg_s = engine.mean_power_W or logged_power_W, engine.mean_fuel_flow_kg_s or logged_fuel_kg_s
    work_J_kg = engine.efficiency * engine.heating_value_J_kg
    assumed = f"at an assumed efficiency of {100 * engine.efficiency:g} % and {engine.heating_value_J_kg / 1e6:g} MJ/kg"
    if power_W and fuel_kg_s:
        source = "The engine's work and fuel are as given."
    elif power_W:
        fuel_kg_s, source = power_W / work_J_kg, f"The engine's fuel follows from its power, {assumed}."
    elif fuel_kg_s:
        power_W, source = fuel_kg_s * work_J_kg, f"The engine's work follows from its fuel flow, {assumed}."
    else:
        return None
    saving = (
        f"{100 * engine.transfer_efficiency:g} % of the net energy is taken to replace the engine's work, at the "
        f"drive's mean consumption of {3.6e9 * fuel_kg_s / power_W:.0f} g/kWh. The cycle's weight, back pressure "
        "and air drag are not counted."
    )
    return EngineWork(
        power_W * duration_s, fuel_kg_s * duration_s, engine.transfer_efficiency, f"{source} {saving}"
    )
