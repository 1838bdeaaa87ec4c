"""The table of the fuel that each run saves."""

from nmpc_orc.logs.units import DIESEL_KG_L
from nmpc_orc.report.naming import outcome, run_name
from nmpc_orc.report.tables.table import MAX_ROWS, Number, Table, columns, percent
from nmpc_orc.results.fuel import fuel_saving
from nmpc_orc.results.study import Study


def fuel_table(study: Study) -> Table:
    """List the saving of each run whose scenario has the engine's fuel, with the assumptions as the note.

    The table of a tuning study has no rows.
    """
    runs = [] if study.tuning else [run for run in study.runs if run.fuel_saved_kg is not None]
    rows = []
    assumptions = {}
    for run in sorted(runs, key=lambda run: (run.scenario, run.standing)):
        saving = fuel_saving(study, [run])
        name = run_name(study, run) + ("" if run.feasible else f" ({outcome(run)})")
        amounts = Number(saving.litres, ".3f"), Number(saving.litres_per_hour, ".2f")
        rows.append([name, percent(run.share_of_engine_work), *amounts, percent(saving.share)])
        assumptions[study.settings["scenarios"][run.scenario]["engine"]["assumptions"]] = run.scenario
    stated = [
        f"{scenario}: {text}" if len(assumptions) > 1 else text for text, scenario in assumptions.items()
    ]
    note = " ".join([*stated[:MAX_ROWS], f"A litre of diesel is {DIESEL_KG_L} kg."])
    names = "Controller", ">% of engine work", ">Fuel saved (L)", ">(L/h)", ">(%)"
    return Table("fuel", "Against the engine", columns(*names), rows, note)
