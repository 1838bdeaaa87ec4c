"""The figure of `inspect`, which shows what was read from a log."""

from pathlib import Path
from typing import TYPE_CHECKING

from nmpc_orc.report.charts import palette
from nmpc_orc.report.charts.chart import Chart, Line, Panel, Style, fit, thin

if TYPE_CHECKING:
    from nmpc_orc.studies.inspection import Inspection

_LIMITED = Style(palette.BUILT_IN["msh"], width=5)


def write_log_figure(inspection: "Inspection", path: str | Path) -> None:
    from nmpc_orc.report.charts.drawing import save

    save(log_chart(inspection), [Path(path)])


def log_chart(inspection: "Inspection") -> Chart:
    """Plot the log's exhaust, with the windows that have enough heat and the periods of limited power.

    The times are those of the file, as --start and --end take them.
    """
    log = inspection.log
    assert log is not None
    windows = [(start, end) for start, end in inspection.windows]
    time_s = inspection.start_s + log.time_s
    limited_s = [
        inspection.start_s + edge for start, end, _ in log.power_limits for edge in (start, end, float("nan"))
    ]
    panels = []
    for title, values in (
        ("Exhaust flow (kg/s)", log.mass_flow_kg_s),
        ("Exhaust temperature (K)", log.temperature_K),
    ):
        y = fit([values], margin=0.1)
        # Power limits are a strip along the top, so that they do not hide the windows that they lie in.
        strip = Line(limited_s, [y.high - 0.03 * (y.high - y.low)] * len(limited_s), _LIMITED)
        lines = [Line(*thin(time_s, values, 1500), Style(palette.INK, 1)), strip]
        x = fit([time_s], margin=0, least=0)
        panels.append(
            Panel(
                title,
                "Time in the file (s)",
                lines,
                [(windows, palette.WARM)],
                x=x,
                y=y,
                wide=True,
                height=220,
            )
        )
    legend = [("enough heat for the nominal mode", palette.WARM)] if windows else []
    legend += [("power limited", _LIMITED)] if limited_s else []
    return Chart("log", inspection.name + ("" if windows else ": no window has enough heat"), panels, legend)
