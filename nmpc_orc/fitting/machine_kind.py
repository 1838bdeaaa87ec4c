"""Whether data that are fitted with a turbine come from a volumetric expander, whose flow grows with its speed."""

from dataclasses import dataclass

import numpy as np

from nmpc_orc.fitting.initial_guesses import machine_flow
from nmpc_orc.plant.model import Model
from nmpc_orc.plant.parameters import Plant
from nmpc_orc.scenarios.rig_log import RigLog
from nmpc_orc.support.terms import term


@dataclass(frozen=True)
class MachineKindTuning:
    """The thresholds of the test. They are empirical."""

    min_log_speed_deviation: float = 0.03
    """The test is made only if log(speed) has at least this standard deviation."""
    max_speed_exponent: float = 0.25
    """The exponent of the flow in speed is 0 for a nozzle, and near 1 for a volumetric expander. That of the data
    must exceed this, and three standard errors."""
    block_s: float = 30.0
    """A log is averaged over this time, in which the evaporator's outflow about equals the pump's flow."""


TUNING = MachineKindTuning()


def other_machine_notes(plant: Plant, speeds_rpm: np.ndarray, flow_ratios: np.ndarray) -> list[str]:
    """Return a note if the measured flow over the predicted one grows with speed, which a nozzle cannot reproduce."""
    is_usable = (speeds_rpm > 0) & (flow_ratios > 0)
    log_speeds, log_ratios = np.log(speeds_rpm[is_usable]), np.log(flow_ratios[is_usable])
    if (
        plant.machine.flow_follows_speed
        or len(log_speeds) < 4
        or log_speeds.std() < TUNING.min_log_speed_deviation
    ):
        return []
    (exponent, _), covariance = np.polyfit(log_speeds, log_ratios, 1, cov=True)
    if exponent < max(TUNING.max_speed_exponent, 3 * np.sqrt(covariance[0, 0])):
        return []
    return [
        f"At the same inlet, the flow grows with speed to the power of {exponent:.1f}, as in a displacement machine. "
        "The plant's choked nozzle passes the same flow at any speed. Start from a plant with an expander, as with "
        f"{term(plant='r245fa-scroll')} or {term(plant='ethanol-piston')}."
    ]


def other_machine_notes_on_log(model: Model, log: RigLog) -> list[str]:
    """Make that test on a whole rig's log, with the pump's flow for the measured one.

    It takes every part in which the pump runs and the pressure is usual, since the speed of another kind of machine is
    mostly outside the plant's range.
    """
    if not (pressure := log.measured.get("pressure_Pa")):
        return []
    valid = model.fluid.range
    inputs = model.layout.Inputs(*log.inputs_at(pressure.time_s).T)
    is_running = (
        (inputs.pump_flow_kg_s > 0)
        & (pressure.values > valid.min_pressure_Pa)
        & (pressure.values < valid.max_pressure_Pa)
    )
    blocks = np.arange(len(pressure.time_s)) if log.is_steady else pressure.time_s // TUNING.block_s
    _, block_of = np.unique(blocks[is_running], return_inverse=True)
    speeds_rpm, flows_kg_s, pressures_Pa = (
        np.bincount(block_of, values[is_running]) / np.bincount(block_of)
        for values in (inputs.turbine_speed_rpm, inputs.pump_flow_kg_s, pressure.values)
    )
    passed_kg_s = [machine_flow(model, *point) for point in zip(pressures_Pa, speeds_rpm, strict=True)]
    return other_machine_notes(model.plant, speeds_rpm, flows_kg_s / passed_kg_s)
