"""The sensor faults of a stored scenario, and their descriptions."""

import dataclasses
from typing import Any

from nmpc_orc.plant.layout import BUILT_IN_SENSED
from nmpc_orc.scenarios.conditions import SensorFault

_UNITS = {signal.stem: signal.unit for signal in BUILT_IN_SENSED}


def faults_of(described: dict[str, Any]) -> list[SensorFault]:
    """Return the faults of a scenario's entry in the stored settings, cut off at its end. An older file has none."""
    conditions = described["definition"].get("conditions") or {}
    faults = (SensorFault(**fault) for fault in conditions.get("faults", ()))
    end_s = described["duration_s"]
    return [
        dataclasses.replace(fault, end_s=min(fault.end_s, end_s)) for fault in faults if fault.start_s < end_s
    ]


def fault_text(fault: SensorFault) -> str:
    """Return the sensor's name, and what it reads."""
    if isinstance(fault.reads, str):
        return f"{fault.sensor} is {fault.reads}"
    return f"{fault.sensor} reads {fault.reads:g} {_UNITS[fault.sensor]}"
