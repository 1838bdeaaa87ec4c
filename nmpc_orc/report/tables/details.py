"""The tables behind the result: every run, the heat budget, violations, actuator travel, step times and settings."""

from collections.abc import Iterator
from typing import Any

from nmpc_orc.optimal.violations import Violation
from nmpc_orc.plant.path_limits import GRACE_S
from nmpc_orc.report.breaches import breaches
from nmpc_orc.report.heat_parts import HEAT_PARTS
from nmpc_orc.report.naming import (
    optimum_name,
    outcome_cell,
    run_name,
    share,
    share_heading,
    unavoidable_note,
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
from nmpc_orc.results.study import Study
from nmpc_orc.scenarios.scenario import TIMED_LIMITS

_CONTROLLER_KEYS = "type", "description", "sample_time_s", "estimator", "timeout_s", "code_digest"
"""The entries of a controller's definition that the settings list before its parameters."""
_NEGLIGIBLE_SHARE = 1e-3
"""A violation is reported as in the grace period if its peak outside that is at most this share of its whole peak."""


def runs_table(study: Study) -> Table:
    """List every run. The worst come first, since the page shows only the first rows."""
    rows = [
        [
            run_name(study, run),
            watts(run.net_power_W),
            percent(share(run)),
            outcome_cell(run),
            Number(run.solver_failures, "d"),
        ]
        for run in sorted(study.runs, key=lambda run: (run.feasible, share(run) or 0))
    ]
    names = "Run", ">Net (W)", share_heading(study.runs), "Outcome", ">Failures"
    return Table("runs", "Runs, the worst first", columns(*names), rows, unavoidable_note(study.runs).strip())


def heat_table(study: Study) -> Table:
    """List where the exhaust's heat went, in kJ, for each optimum and each run."""
    optima = study.bounds | study.plans
    has_several = len(study.settings["scenarios"]) > 1 or len(optima) > 1

    def with_scenario(name: str, scenario: str) -> str:
        return f"{name} ({scenario})" if has_several else name

    budgets = [
        (with_scenario(optimum_name(optimum), scenario), optimum.heat_J)
        for scenario, optimum in optima.items()
    ]
    for scenario, references in study.references.items():
        budgets += [
            (with_scenario(f"reference, {window_name(reference)}", scenario), reference.heat_J)
            for reference in references
        ]
    budgets += [(run_name(study, run), run.heat_J) for run in study.runs]
    parts = [part for part in HEAT_PARTS if any(part in heat_J for _, heat_J in budgets)]
    rows = [
        [name, *(Number(heat_J.get(part), "z.0f", 1e-3) for part in parts)]
        for name, heat_J in budgets
        if heat_J
    ]
    names = [f">{HEAT_PARTS[part].label} (kJ)" for part in parts]
    note = "Stored is the change between start and end. A run that ended early is counted until then."
    return Table("heat", "Heat budget", columns("Run", *names), rows, note)


def violations_table(study: Study) -> Table:
    """List each violated constraint of each run, with its size, its judgement and whether it was avoidable."""
    rows = []
    for breach in breaches(study):
        violation = breach.violation
        unit = violation["unit"]
        peaks = [
            Number(peak, ".1f" if unit in ("W", "Pa") else ".2f")
            for peak in (violation["peak"], violation["unexcused_peak"])
        ]
        limit = f"{study.signals.limit_labels.get(breach.limit, breach.limit)} ({unit})"
        amounts = [*peaks, rounded(violation["duration_s"]), rounded(violation["integral"])]
        judgement = (
            Link(_judgement(violation), breach.anchor) if breach.is_drawable else _judgement(violation)
        )
        rows.append([run_name(study, breach.run), limit, *amounts, judgement, _avoidability(violation)])
    names = (
        "Run",
        "Limit",
        ">Peak",
        ">Peak outside grace period",
        ">Duration (s)",
        ">Integral (unit × s)",
        "Judged",
        "Avoidable",
    )
    return Table("violations", "Violations", columns(*names), rows, _violations_note(study))


def _violations_note(study: Study) -> str:
    """Explain the table of violations, with the grace periods of the constraints that the study's plant declares."""
    other_graces = [
        f"That of a {limit.label} lasts {limit.grace_s:g} s. "
        for limit in TIMED_LIMITS
        if limit.name in study.signals.limit_labels and limit.grace_s != GRACE_S
    ]
    return (
        f"A grace period covers the first {GRACE_S:g} s of a run, and of an unannounced power limit. "
        f"{''.join(other_graces)}"
        "Peak, duration and integral include the grace periods. Unless a row says infeasible, the violation outside "
        "them was within tolerance. Limits that were kept are not listed. A violation is avoidable if the simulator "
        "confirms inputs that keep the limit up to the time when the run broke it; the named file holds them."
    )


def _judgement(violation: Violation) -> str:
    """Say when a violation made its run infeasible, or else why it did not."""
    if (time_s := violation["infeasible_at_s"]) is not None:
        return f"infeasible at {time_s:g} s"
    if violation["unexcused_peak"] <= _NEGLIGIBLE_SHARE * violation["peak"]:
        return "in the grace period"
    if violation["unexcused_peak"] < violation["peak"]:
        return "partly in the grace period"
    return "within tolerance"


def _avoidability(violation: Violation) -> str:
    """Say whether a violation that made its run infeasible was avoidable, and name the file that shows it."""
    if violation["infeasible_at_s"] is None:
        return "–"
    if violation.get("avoidable"):
        return f"yes: {violation.get('avoided_in')}"
    return "not known" if violation.get("avoidable") is None else "no"


def travel_table(study: Study) -> Table:
    """List how far each run moved each actuator, and how many of its commands were clipped."""
    inputs = study.signals.inputs
    rows = [
        [
            run_name(study, run),
            *(Number(run.actuator_travel.get(signal.name), ".2f", signal.factor) for signal in inputs),
            Number(run.saturated_commands, "d"),
        ]
        for run in study.runs
        if run.actuator_travel
    ]
    names = "Run", *(f">{signal.title}" for signal in inputs), ">Clipped commands"
    return Table("travel", "Actuator travel", columns(*names), rows, "The sum of all moves, up and down.")


def step_time_table(study: Study) -> Table:
    """List each run's computation time per step, beside its sample time."""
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
    """List the parameter values that a tuning study recommends."""
    chosen = study.tuning and study.tuning.chosen
    values = chosen.values.items() if chosen else ()
    rows = [
        [name, Number(value) if type(value) in (int, float) else value_text(value)] for name, value in values
    ]
    return Table("recommended", "Recommended values", columns("Parameter", ">Value"), rows)


def settings_tables(study: Study) -> list[Table]:
    """Return a table of names and values for each group of the study's settings."""
    settings = study.settings
    scenarios = settings["scenarios"]
    request = {name: settings.get(name) for name in ("previews", "seeds")} | settings.get("request", {})
    groups = {
        "study": {"command": study.command, **request, "fingerprint": study.fingerprint},
        "versions": study.versions,
        "plant": {plant["name"]: plant for plant in study.plants}
        if len(study.plants) > 1
        else settings["plant"],
        "model": settings.get("model") or {},
        "scenarios": scenarios if len(scenarios) != 1 else next(iter(scenarios.values())),
        "controllers": {
            name: {key: controller.get(key) for key in _CONTROLLER_KEYS} | controller.get("parameters", {})
            for name, controller in settings.get("controllers", {}).items()
        },
    }
    return [
        Table(f"settings-{key}", key.capitalize(), columns("Name", "Value"), list(_leaves(tree)))
        for key, tree in groups.items()
    ]


def _leaves(tree: dict[str, Any], prefix: str = "") -> Iterator[list[str]]:
    """Yield a row with the dotted name and the value of each nested setting that is not empty."""
    for name, value in tree.items():
        if isinstance(value, dict):
            yield from _leaves(value, f"{prefix}{name}.")
        elif value is not None and value != []:
            yield [prefix + name, value_text(value)]
