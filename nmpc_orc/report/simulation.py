"""The verdict, the table and the chart of `simulate`, which runs the plant in open loop."""

from nmpc_orc.report.charts import palette
from nmpc_orc.report.charts.chart import Chart, Line, Style, thin
from nmpc_orc.report.charts.over_time import time_panel
from nmpc_orc.report.tables.table import Table, columns, rounded, watts
from nmpc_orc.results.records import Simulation
from nmpc_orc.results.study import Study

_SIMULATED = Style(palette.BUILT_IN["fsh"])
_MEASURED = Style(palette.BUILT_IN["msh"], width=2.6)


def simulation_verdict(study: Study, simulation: Simulation) -> list[str]:
    [scenario] = study.settings["scenarios"].values()
    outcome = f"The plant ({scenario['simulator']}) makes {watts(simulation.net_power_W)} W of net power."
    nothing_measured = None if simulation.errors else "The log has no measurements to compare it with."
    return [sentence for sentence in (simulation.message, outcome, nothing_measured) if sentence]


def errors_table(study: Study, simulation: Simulation) -> Table:
    """Return the RMS error of each signal that the log has measurements of."""
    rows = [
        [signal.title, rounded(simulation.errors[signal.name], signal.factor)]
        for signal in study.signals.measured
        if signal.name in simulation.errors
    ]
    return Table("errors", "Simulated against measured", columns("Signal", ">RMS error"), rows)


def simulation_chart(study: Study, simulation: Simulation) -> Chart:
    """Plot the simulated outputs over their measurements, followed by the log's inputs and disturbances."""
    [scenario] = study.settings["scenarios"].values()
    outputs = {signal.name: signal for signal in (*study.signals.limited, *study.signals.measured)}
    given = [*study.signals.inputs, *study.signals.disturbances]
    optional = [prefix + name for name in outputs for prefix in ("", "measured_")]
    trajectory = study.trajectory(simulation, [signal.name for signal in given], optional)
    assert trajectory is not None
    panels = []
    for shown in (signal for signal in (*outputs.values(), *given) if signal.name in trajectory):
        styles = {
            f"measured_{shown.name}": _MEASURED,
            shown.name: palette.GIVEN if shown in given else _SIMULATED,
        }
        drawn = [
            (shown.factor * trajectory[name], style) for name, style in styles.items() if name in trajectory
        ]
        lines = [Line(*thin(trajectory["time_s"], values), style) for values, style in drawn]
        panels.append(
            time_panel(shown.title, lines, shown.levels(study.settings["plant"]), scenario["duration_s"], [])
        )
    measured = [("measured", _MEASURED)] if simulation.errors else []
    legend = [("simulated", _SIMULATED), *measured, ("from the log", palette.GIVEN), ("limit", palette.LIMIT)]
    return Chart("simulation", "The plant in open loop", panels, legend)
