"""The tables of the optima: their net power, and each run beside the references."""

from nmpc_orc.report.naming import (
    run_name,
    window_name,
)
from nmpc_orc.report.tables.table import (
    Table,
    columns,
    percent,
    watts,
)
from nmpc_orc.results.study import Study


def optimum_table(study: Study) -> Table:
    """List the bounds, plans and references of a study that has no runs."""
    optima = [*study.bounds.items(), *((f"{name}, whole", plan) for name, plan in study.plans.items())]
    optima += [
        (window_name(reference), reference) for windows in study.references.values() for reference in windows
    ]
    rows = [
        [
            name,
            str(optimum.policy),
            str(optimum.status),
            watts(optimum.net_power_W),
            watts(optimum.optimizer_net_power_W),
        ]
        for name, optimum in optima
    ]
    names = "Window" if study.references else "Scenario", "Policy", "Status", ">Net (W)", ">Optimiser (W)"
    title = "Plan and references (not bounds)" if study.references or study.plans else "Optimum"
    note = "Net power is that of the optimal inputs replayed on the simulator, beside the optimiser's own."
    return Table("optimum", title, columns(*names), rows, note)


def windows_table(study: Study) -> Table:
    """List each run's net power beside the reference's, on each window that has a reference."""
    rows = []
    for run in study.runs:
        references = study.references.get(run.scenario, [])
        for reference, power_W in zip(references, run.window_net_power_W, strict=False):
            of_reference = percent(power_W / reference.net_power_W if reference.net_power_W else None)
            rows.append(
                [
                    run_name(study, run),
                    window_name(reference),
                    watts(power_W),
                    watts(reference.net_power_W),
                    of_reference,
                ]
            )
    names = "Controller", "Window", ">Net (W)", ">Reference (W)", ">% of ref."
    note = "The reference is the moving-boundary optimum, started warm on that window. A run may exceed it."
    return Table("windows", "Beside the reference (not a bound)", columns(*names), rows, note)
