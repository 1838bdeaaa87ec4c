"""The tables of how each run operated the plant: its superheat, and when its turbine was engaged."""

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
    names = "Controller", ">Mean (K)", ">Std (K)", ">Min (K)", ">Turbine starts"
    note = "The superheat is that while the turbine is engaged, grace periods included."
    return Table("superheat", "Superheat and turbine starts", columns(*names), rows, note)


def power_mode_table(study: Study) -> Table:
    """List each run's time with the turbine engaged, its trips and its stand-bys, where those were recorded."""
    rows = [
        [run_name(study, run), rounded(time_s), Number(run.turbine_trips), Number(run.stand_bys)]
        for run in study.runs
        if (time_s := run.time_in_power_mode_s) is not None
    ]
    names = "Controller", ">Power mode (s)", ">Turbine trips", ">Stand-bys"
    return Table("power-mode", "Time in power mode", columns(*names), rows)
