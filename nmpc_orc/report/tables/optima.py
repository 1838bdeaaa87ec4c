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
    optima = [*study.bounds.items(), *((f"{name}, whole", plan) for name, plan in study.plans.items())]
    optima += [(window_name(one), one) for windows in study.references.values() for one in windows]
    rows = [
        [name, str(one.policy), str(one.status), watts(one.net_power_W), watts(one.optimizer_net_power_W)]
        for name, one in optima
    ]
    names = "Window" if study.references else "Scenario", "Policy", "Status", ">Net (W)", ">Optimiser (W)"
    title = "Plan and references (not bounds)" if study.references or study.plans else "Optimum"
    note = "Net power is that of the optimal inputs replayed on the simulator, beside the optimiser's own."
    return Table("optimum", title, columns(*names), rows, note)


def windows_table(study: Study) -> Table:
    rows = []
    for run in study.runs:
        references = study.references.get(run.scenario, [])
        for one, power_W in zip(references, run.window_net_power_W, strict=False):
            of_reference = percent(power_W / one.net_power_W if one.net_power_W else None)
            rows.append(
                [run_name(study, run), window_name(one), watts(power_W), watts(one.net_power_W), of_reference]
            )
    names = "Controller", "Window", ">Net (W)", ">Reference (W)", ">% of ref."
    note = "The reference is the moving-boundary optimum, started warm on that window. A run may exceed it."
    return Table("windows", "Beside the reference (not a bound)", columns(*names), rows, note)
