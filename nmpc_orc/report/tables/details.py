"""The tables behind the result: every run, heat, violations, travel and settings."""

from collections.abc import Iterator
from typing import Any

from nmpc_orc.optimal.bound.optimum import Optimum
from nmpc_orc.optimal.violations import Violation
from nmpc_orc.plant.components.cooling import COOLING
from nmpc_orc.plant.path_limits import GRACE_S
from nmpc_orc.report.breaches import breaches
from nmpc_orc.report.charts.scores import HEAT_PARTS
from nmpc_orc.report.naming import (
    blame_note,
    judged,
    optimum_name,
    run_name,
    share,
    share_heading,
    window_name,
)
from nmpc_orc.report.tables.table import (
    Link,
    Number,
    Table,
    columns,
    milliseconds,
    percent,
    rounded,
    value_text,
    watts,
)
from nmpc_orc.results.records import Run
from nmpc_orc.results.study import Study

_CONTROLLER_KEYS = "type", "description", "sample_time_s", "estimator", "timeout_s", "code_digest"


def runs_table(study: Study) -> Table:
    """The worst first, since the page shows only the first rows."""
    rows = [
        [
            run_name(study, run),
            watts(run.net_power_W),
            percent(share(run)),
            judged(run),
            Number(run.solver_failures, "d"),
        ]
        for run in sorted(study.runs, key=lambda run: (run.feasible, share(run) or 0))
    ]
    names = "Run", ">Net (W)", share_heading(study.runs), "Outcome", ">Failures"
    return Table("runs", "Runs, the worst first", columns(*names), rows, blame_note(study.runs).strip())


def heat_table(study: Study) -> Table:
    optima = study.bounds | study.plans
    several = len(study.settings["scenarios"]) > 1 or len(optima) > 1
    named: list[tuple[str, Run | Optimum]] = [
        (optimum_name(bound) + (f" ({scenario})" if several else ""), bound)
        for scenario, bound in optima.items()
    ]
    for scenario, windows in study.references.items():
        named += [
            (f"reference, {window_name(one)}" + (f" ({scenario})" if several else ""), one) for one in windows
        ]
    named += [(run_name(study, run), run) for run in study.runs]
    parts = [part for part in HEAT_PARTS if any(part in one.heat_J for _, one in named)]
    rows = [
        [name, *(Number(one.heat_J.get(part), "z.0f", 1e-3) for part in parts)]
        for name, one in named
        if one.heat_J
    ]
    names = [f">{HEAT_PARTS[part][0]} (kJ)" for part in parts]
    note = "Stored is the change between start and end. A run that ended early is counted until then."
    return Table("heat", "Heat budget", columns("Run", *names), rows, note)


def violations_table(study: Study) -> Table:
    rows = []
    for breach in breaches(study):
        one, unit = breach.violation, breach.violation["unit"]
        peaks = [
            Number(peak, ".1f" if unit in ("W", "Pa") else ".2f")
            for peak in (one["peak"], one["unexcused_peak"])
        ]
        limit = f"{study.signals.limit_labels.get(breach.limit, breach.limit)} ({unit})"
        amounts = [*peaks, rounded(one["duration_s"]), rounded(one["integral"])]
        judgement = Link(_judgement(one), breach.anchor) if breach.is_drawable else _judgement(one)
        rows.append([run_name(study, breach.run), limit, *amounts, judgement, _avoidability(one)])
    names = (
        "Run",
        "Limit",
        ">Peak",
        ">Unexcused peak",
        ">Duration (s)",
        ">Integral (unit × s)",
        "Judged",
        "Avoidable",
    )
    note = (
        f"The first {GRACE_S:g} s of a run are excused, and for power those of an unannounced limit. "
        + (
            f"A cooling limit has {COOLING.grace_s:g} s. "
            if COOLING.name in study.signals.limit_labels
            else ""
        )
        + "Peak, duration and integral include them. Unless a row says infeasible, the rest was within "
        "tolerance. Limits that were kept are not listed. A violation is avoidable if the simulator confirms inputs "
        "that keep the limit until the run broke it; the file named holds them."
    )
    return Table("violations", "Violations", columns(*names), rows, note)


def _judgement(violation: Violation) -> str:
    if (time_s := violation["infeasible_at_s"]) is not None:
        return f"infeasible at {time_s:g} s"
    if violation["unexcused_peak"] <= 1e-3 * violation["peak"]:
        return "excused"
    return "partly excused" if violation["unexcused_peak"] < violation["peak"] else "within tolerance"


def _avoidability(violation: Violation) -> str:
    if violation["infeasible_at_s"] is None:
        return "–"
    if violation.get("avoidable"):
        return f"yes: {violation.get('avoided_in')}"
    return "not known" if violation.get("avoidable") is None else "no"


def travel_table(study: Study) -> Table:
    inputs = study.signals.inputs
    rows = [
        [
            run_name(study, run),
            *(Number(run.actuator_travel.get(one.name), ".2f", one.factor) for one in inputs),
            Number(run.saturated_commands, "d"),
        ]
        for run in study.runs
        if run.actuator_travel
    ]
    names = "Run", *(f">{one.title}" for one in inputs), ">Clipped commands"
    return Table("travel", "Actuator travel", columns(*names), rows, "The sum of all moves, up and down.")


def step_time_table(study: Study) -> Table:
    rows = [
        [
            run_name(study, run),
            run.solver or "–",
            *(milliseconds(run.step_time_s[key]) for key in ("median", "p99", "max")),
            milliseconds(run.sample_time_s),
        ]
        for run in sorted(study.runs, key=lambda run: -(run.step_time_s["max"] or 0))
        if run.step_time_s["median"] is not None
    ]
    names = "Run", "Solver", ">Median (ms)", ">99 % (ms)", ">Longest (ms)", ">Sample time (ms)"
    return Table("step-time", "Step times, the longest first", columns(*names), rows)


def recommended_table(study: Study) -> Table:
    chosen = study.tuning and study.tuning.chosen
    values = chosen.values.items() if chosen else ()
    rows = [
        [name, Number(value) if type(value) in (int, float) else value_text(value)] for name, value in values
    ]
    return Table("recommended", "Recommended values", columns("Parameter", ">Value"), rows)


def settings_tables(study: Study) -> list[Table]:
    settings, scenarios = study.settings, study.settings["scenarios"]
    request = {name: settings.get(name) for name in ("previews", "seeds")} | settings.get("request", {})
    groups = {
        "study": {"command": study.command, **request, "fingerprint": study.fingerprint},
        "versions": study.versions,
        "plant": {one["name"]: one for one in study.plants} if len(study.plants) > 1 else settings["plant"],
        "model": settings.get("model") or {},
        "scenarios": scenarios if len(scenarios) != 1 else next(iter(scenarios.values())),
        "controllers": {
            name: {key: one.get(key) for key in _CONTROLLER_KEYS} | one.get("parameters", {})
            for name, one in settings.get("controllers", {}).items()
        },
    }
    return [
        Table(f"settings-{key}", key.capitalize(), columns("Name", "Value"), list(_leaves(tree)))
        for key, tree in groups.items()
    ]


def _leaves(tree: dict[str, Any], prefix: str = "") -> Iterator[list[str]]:
    for name, value in tree.items():
        if isinstance(value, dict):
            yield from _leaves(value, f"{prefix}{name}.")
        elif value is not None and value != []:
            yield [prefix + name, value_text(value)]
