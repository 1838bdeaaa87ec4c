"""The tables of how each run operated the plant: its superheat, its turbine's engaged time, and its readings."""

from nmpc_orc.report.faults import faults_of
from nmpc_orc.report.naming import (
    run_name,
)
from nmpc_orc.report.tables.table import (
    Number,
    Table,
    columns,
    rounded,
)
from nmpc_orc.results.study import Study


def superheat_table(study: Study) -> Table:
    """List the statistics of each run's superheat, and how often it started the turbine."""
    rows = [
        [
            run_name(study, run),
            *(Number(run.superheat_K[key], "z.1f") for key in ("mean", "std", "min")),
            Number(run.turbine_starts),
        ]
        for run in study.runs
        if run.turbine_starts is not None
    ]
    machine = study.signals.machine
    names = "Controller", ">Mean (K)", ">Std (K)", ">Min (K)", f">{machine.capitalize()} starts"
    note = f"The superheat is that while the {machine} is engaged, grace periods included."
    return Table("superheat", f"Superheat and {machine} starts", columns(*names), rows, note)


def power_mode_table(study: Study) -> Table:
    """List each run's time with the turbine engaged, its trips and its stand-bys, where those were recorded."""
    rows = [
        [run_name(study, run), rounded(time_s), Number(run.turbine_trips), Number(run.stand_bys)]
        for run in study.runs
        if (time_s := run.time_in_power_mode_s) is not None
    ]
    names = "Controller", ">Power mode (s)", f">{study.signals.machine.capitalize()} trips", ">Stand-bys"
    return Table("power-mode", "Time in power mode", columns(*names), rows)


def readings_table(study: Study) -> Table:
    """List the rejected readings and the time of blindness of each run that had either, or that had a sensor fault."""
    scenarios = study.settings["scenarios"]
    rows = [
        [run_name(study, run), Number(run.rejected_readings), rounded(run.blind_s)]
        for run in study.runs
        if run.net_power_W is not None
        and (run.rejected_readings or run.blind_s or faults_of(scenarios[run.scenario]))
    ]
    names = "Controller", ">Rejected readings", ">Blind (s)"
    note = "Lost readings are not counted. A controller is blind while too many sensors have failed to know the state."
    return Table("readings", "Checks of the readings", columns(*names), rows, note)
