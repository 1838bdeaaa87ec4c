"""A study's result in sentences: its verdict, and the remarks that qualify it."""

from collections.abc import Iterator

from nmpc_orc.report.benchmark import benchmark_verdict
from nmpc_orc.report.comparison import comparison_verdict
from nmpc_orc.report.fit import fit_remarks, fit_verdict
from nmpc_orc.report.naming import (
    counted,
    listed,
    run_name,
    window_name,
)
from nmpc_orc.report.optima import optima_verdict, unsolved_text
from nmpc_orc.report.simulation import simulation_verdict
from nmpc_orc.report.tables.paper import paper_remarks, paper_verdict
from nmpc_orc.report.tuning import tuning_verdict
from nmpc_orc.results.records import Run
from nmpc_orc.results.study import Study

MAX_REMARKS = 20
"""The most remarks of each kind that a report lists."""


def verdict(study: Study) -> list[str]:
    """Return sentences on who won, by how much and at what cost, and then on what the runs were measured against."""
    if study.fit:
        return fit_verdict(study.fit)
    if study.simulation:
        return simulation_verdict(study, study.simulation)
    if study.claims:
        return paper_verdict(study)
    if not study.runs:
        return list(optima_verdict(study))
    return [*verdict_on_runs(study), *optima_verdict(study)]


def verdict_on_runs(study: Study) -> list[str]:
    """Return the part of the verdict that does not need a bound or a plan."""
    if study.tuning:
        return list(tuning_verdict(study, study.tuning))
    return list(benchmark_verdict(study) if study.command == "benchmark" else comparison_verdict(study))


def remarks(study: Study) -> list[str]:
    """Return what a reader should know before trusting the verdict, apart from `study.notes`."""
    if study.fit:
        return fit_remarks(study.fit)
    if study.claims:
        return paper_remarks(study)
    regressions = [f"Regression: {text}" for text in study.regressions or ()]
    incidents = [
        f"{name}: {text}"
        for name, run in _named_runs(study)
        if (text := " ".join(_incidents(run, study.signals.limit_labels)))
    ]
    return [
        *_capped(regressions, "regression"),
        *_capped(incidents, "run"),
        *_capped(_unsolved_optima(study), "problem"),
        *_synthetic_exhaust(study),
    ]


def _named_runs(study: Study) -> list[tuple[str, Run]]:
    """Return every run with its name: any checks, the study's runs with the infeasible first, and any baseline's."""
    runs = sorted(study.runs, key=lambda run: run.feasible)
    checks = []
    if tuning := study.tuning:
        runs += tuning.baseline.runs if tuning.baseline else []
        if check := tuning.check:
            checks = [check.run, *(run for run in tuning.failed_checks if run.variant != check.run.variant)]
    return [
        *((f"The check of {run.variant}" if run.variant else "The check", run) for run in checks),
        *((run_name(study, run), run) for run in runs),
    ]


def _unsolved_optima(study: Study) -> list[str]:
    """Describe each bound and reference that was not found. The verdict itself covers `study.bound`."""
    optima = [
        (f"The bound of {name}", bound) for name, bound in study.bounds.items() if bound is not study.bound
    ]
    for name, references in study.references.items():
        optima += [
            (f"The reference of {name}, {window_name(reference)},", reference) for reference in references
        ]
    return [unsolved_text(name, optimum) for name, optimum in optima if optimum.bound_W is None]


def _synthetic_exhaust(study: Study) -> Iterator[str]:
    """Yield a sentence that names the scenarios whose exhaust is synthetic, if there are any."""
    scenarios = list(study.settings.get("scenarios", {}).values())
    if study.tuning and study.tuning.check:
        scenarios.append(study.tuning.check.scenario)
    if names := [scenario["definition"]["name"] for scenario in scenarios if scenario["synthetic"]]:
        yield f"The exhaust of {listed(list(dict.fromkeys(names)))} is synthetic, not measured."


def _capped(sentences: list[str], noun: str) -> list[str]:
    """Keep the first `MAX_REMARKS` sentences, and say how many more there are."""
    omitted = len(sentences) - MAX_REMARKS
    if omitted <= 0:
        return sentences
    return [*sentences[:MAX_REMARKS], f"See results.json for {counted(omitted, 'more ' + noun)}."]


def _incidents(run: Run, labels: dict[str, str]) -> Iterator[str]:
    """Yield a sentence for each thing that went wrong in a run. `labels` holds the constraints' labels by name."""
    if run.message:
        yield run.message if run.message.endswith((".", "!", "?")) else f"{run.message}."
    for is_avoidable, words in (
        (True, "Other inputs would have kept"),
        (False, "No inputs were found that keep"),
    ):
        if names := [
            name for name, violation in run.violations.items() if violation.get("avoidable") is is_avoidable
        ]:
            yield f"{words} {listed([f'the {labels.get(name, name)}' for name in names])} until then."
    if run.solver_failures:
        yield f"{counted(run.solver_failures, 'solve')} failed, and the fallback took over."
    if run.estimator_failures:
        yield f"{counted(run.estimator_failures, 'estimator update')} failed."
    if run.saturated_commands:
        yield f"{counted(run.saturated_commands, 'command')} had to be clipped to the actuators' range."
