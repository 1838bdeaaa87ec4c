"""The choice of tables that state a study's result."""

from nmpc_orc.report.fit import fit_tables
from nmpc_orc.report.reading import ReadLog, reading_tables
from nmpc_orc.report.simulation import errors_table
from nmpc_orc.report.tables.fuel import fuel_table
from nmpc_orc.report.tables.operation import power_mode_table, readings_table, superheat_table
from nmpc_orc.report.tables.optima import optimum_table, windows_table
from nmpc_orc.report.tables.paper import claims_table, closed_loop_table
from nmpc_orc.report.tables.rankings import costs_table, leaderboard_table, ranking_table
from nmpc_orc.report.tables.table import (
    MAX_ROWS,
    Table,
)
from nmpc_orc.report.tables.tuning import tuning_tables
from nmpc_orc.results.leaderboard import leaderboard
from nmpc_orc.results.study import Study


def main_tables(study: Study) -> list[Table]:
    """Return the tables for the terminal. A long study's tables of superheat and readings are left to the page."""
    tables = [*log_tables(study), *result_tables(study)]
    if study.command in ("tune", "benchmark"):
        tables = [table for table in tables if table.key not in ("superheat", "readings")]
    return [table.head(MAX_ROWS) for table in tables]


def log_tables(study: Study) -> list[Table]:
    """Return the tables that show how the logs of `fit` or `simulate` were read."""
    if study.fit:
        return reading_tables([ReadLog(log.name, log.reading, log.is_series) for log in study.fit.logs])
    return reading_tables([ReadLog("", study.simulation.reading, True)]) if study.simulation else []


def result_tables(study: Study) -> list[Table]:
    """Return the tables that state the study's result, with all their rows."""
    if study.fit:
        return [table for table in fit_tables(study.fit) if table.rows]
    if study.claims:
        return [claims_table(study, with_tests=False), closed_loop_table(study)]
    if study.simulation:
        tables = [errors_table(study, study.simulation)]
    elif tuning := study.tuning:
        tables = tuning_tables(study, tuning)
    elif study.command == "benchmark":
        standings = leaderboard(study.runs)
        tables = [leaderboard_table(study, standings), costs_table(standings)]
    else:
        tables = [ranking_table(study) if study.runs else optimum_table(study)]
    return [
        table
        for table in (
            *tables,
            fuel_table(study),
            superheat_table(study),
            power_mode_table(study),
            readings_table(study),
            windows_table(study),
        )
        if table.rows
    ]
