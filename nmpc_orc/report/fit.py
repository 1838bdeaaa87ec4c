"""The sentences, tables and charts that report a fit."""

import math
from collections.abc import Iterator

import numpy as np

from nmpc_orc.report.charts import palette
from nmpc_orc.report.charts.chart import Chart, Line, Panel, Style, fit, thin
from nmpc_orc.report.naming import counted, listed
from nmpc_orc.report.reading import extent
from nmpc_orc.report.tables.table import Number, Table, columns, rounded
from nmpc_orc.results.fit import Fit, FittedLog, FittedParameter
from nmpc_orc.results.study import Study
from nmpc_orc.scenarios.trajectory import Trajectory

_MEASURED = Style(palette.BUILT_IN["msh"], width=2.6)
_FITTED = Style(palette.BUILT_IN["fsh"])
_START = Style("#8a919a", width=1.1, dash="dashed")
_BUCKETS = 500
"""The number of buckets to which a log's curve is thinned. Its stretches share them by their lengths."""
_START_MARGIN = 2.0
"""The starting plant's curve is clipped this many times the span of the other two curves beyond them."""


def fit_verdict(record: Fit) -> list[str]:
    """Return the sentences that say whether the fitted plant can be relied on."""
    fitted = listed([log.name for log in record.logs if not log.is_check])
    checks = listed([log.name for log in record.logs if log.is_check])
    if record.describes_data:
        sentences = [
            f"The fitted plant describes {fitted}" + (f", and predicts {checks}." if checks else ".")
        ]
    elif record.has_only_warnings:
        sentences = [
            "The fitted plant matches the samples that were used, but a column may be faulty or misread. "
            "Do not rely on the plant until that is settled.",
            *record.misfits,
        ]
    else:
        sentences = ["The fitted plant does not describe the data. Do not rely on it.", *record.misfits]
    known = sum(_is_known(record, parameter) for parameter in record.parameters.values())
    sentences.append(f"The data determine {known} of {counted(len(record.parameters), 'parameter')}.")
    if not checks:
        sentences.append("No other log was given to check it on.")
    return sentences


def fit_remarks(record: Fit) -> list[str]:
    """Return a warning if the fit did not converge, and the advice on what to measure next."""
    warnings = [] if record.converged else ["The parameters were still moving at the last iteration."]
    return warnings + record.advice


def fit_tables(record: Fit) -> list[Table]:
    return [_parameter_table(record), _error_table(record), _left_out_table(record)]


def _is_known(record: Fit, parameter: FittedParameter) -> bool:
    """Whether a parameter is known. Earlier releases stored it as identifiable in spite of a misfit."""
    return parameter.identifiable and record.describes_data


def _parameter_table(record: Fit) -> Table:
    """Tabulate the parameters. The note says why those that are not known are not."""
    rows = [
        [
            key.split(".")[1],
            *(
                Number(value, ".4g")
                for value in (parameter.start, parameter.value, parameter.low, parameter.high)
            ),
            "yes" if _is_known(record, parameter) else "no",
        ]
        for key, parameter in record.parameters.items()
    ]
    headings = "Parameter", ">Start", ">Fitted", ">Low", ">High", "Known"
    note = (
        "Low and high are a 95 % interval, which allows for correlated residuals but not for what the model lacks. "
        "Known says whether a measured signal determines it, and the fitted plant describes the data."
    )
    names_by_reason: dict[str, list[str]] = {}
    for key, parameter in record.parameters.items():
        if parameter.why_unknown:
            names_by_reason.setdefault(parameter.why_unknown, []).append(key.split(".")[1])
    note += "".join(
        f" Not known, since {reason}: {', '.join(names)}." for reason, names in names_by_reason.items()
    )
    return Table("parameters", "Parameters", columns(*headings), rows, note)


def _error_table(record: Fit) -> Table:
    """Tabulate each sensor's RMS error before and after the fit, on the fitted logs and on any checks."""
    errors_by_heading = {}
    for role in record.errors:
        if record.errors[role]:
            errors_by_heading[f">{role.capitalize()}, before"] = record.start_errors[role]
            errors_by_heading[f">{role.capitalize()}, after"] = record.errors[role]
    rows = [
        [
            signal.title,
            *(rounded(errors.get(signal.name), signal.factor) for errors in errors_by_heading.values()),
        ]
        for signal in record.measured
        if any(signal.name in errors for errors in errors_by_heading.values())
    ]
    return Table("errors", "RMS errors", columns("Signal", *errors_by_heading), rows)


def _left_out_table(record: Fit) -> Table:
    rows = [
        [log.name, extent(part.start, part.end, log.is_series), part.reason]
        for log in record.logs
        for part in log.left_out
    ]
    return Table("left-out", "Left out of the fit", columns("Log", "Part", "Mostly because"), rows)


def fit_charts(study: Study, record: Fit, is_check: bool) -> Iterator[Chart]:
    """Yield a chart for each of the checking logs, or for each of the fitted ones."""
    styles = {"measured": _MEASURED, "before": _START, "fitted": _FITTED, "from the log": palette.GIVEN}
    caption = (
        "A residual is fitted minus measured. A starting plant that is very far off has its curve clipped."
    )
    for number, log in enumerate(record.logs, start=1):
        if log.is_check == is_check and (rows := study.trajectory(log)):
            legend = [(label, _style(style, log)) for label, style in styles.items()]
            if log.left_out and log.is_series:
                legend.append(("left out", palette.LIMITED))
            yield Chart(f"log-{number}", log.name, list(_panels(record, log, rows)), legend, caption)


def _panels(record: Fit, log: FittedLog, rows: Trajectory) -> Iterator[Panel]:
    """Yield two panels for each sensor, of its curves and its residual, and one for each input and disturbance."""
    spans = [(part.start, part.end) for part in log.left_out]
    x_axis = fit([rows["time_s"], spans], margin=0 if log.is_series else 0.02, least=0)
    stretch_masks = [rows["stretch"] == stretch for stretch in np.unique(rows["stretch"])]

    def panel(title: str, *curves: tuple[np.ndarray, Style]) -> Panel:
        # Each stretch gets a line of its own, so that no line crosses a part that was left out.
        lines = [
            Line(
                *thin(rows["time_s"][mask], values[mask], math.ceil(_BUCKETS * mask.mean())),
                _style(style, log),
            )
            for values, style in curves
            for mask in stretch_masks
        ]
        shaded = spans if log.is_series else []
        x_label = "Time (s)" if log.is_series else "Row"
        return Panel(title, x_label, lines, [(shaded, palette.LIMITED)], x=x_axis, is_over_time=log.is_series)

    for signal in record.measured:
        if signal.name not in rows:
            continue
        measured = signal.factor * rows[f"measured_{signal.name}"]
        after = signal.factor * rows[signal.name]
        visible = fit([measured, after], margin=_START_MARGIN)
        before = (signal.factor * rows[f"start_{signal.name}"]).clip(visible.low, visible.high)
        yield panel(signal.title, (measured, _MEASURED), (before, _START), (after, _FITTED))
        yield panel(f"Residual ({signal.unit})", (0 * after, palette.GUIDE), (after - measured, _FITTED))
    for signal in record.given:
        yield panel(signal.title, (signal.factor * rows[signal.name], palette.GIVEN))


def _style(style: Style, log: FittedLog) -> Style:
    """Return the style for this log. Separate points get markers, and are not joined by a line."""
    if log.is_series or style is palette.GUIDE:
        return style
    return Style(style.colour, 0, marker="hollow" if style in (_MEASURED, _START) else "dot")
