"""A study's result in sentences."""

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
"""Of each kind."""


def verdict(study: Study) -> list[str]:
    """Who won, by how much and at what cost; then what they were measured against."""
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
    """The part of the verdict that stands without any bound or plan."""
    if study.tuning:
        return list(tuning_verdict(study, study.tuning))
    return list(benchmark_verdict(study) if study.command == "benchmark" else comparison_verdict(study))


def remarks(study: Study) -> list[str]:
    """What a reader should know before trusting the verdict, apart from `study.notes`."""
    if study.fit:
        return fit_remarks(study.fit)
    if study.claims:
        return paper_remarks(study)
    regressions = [f"Regression: {text}" for text in study.regressions or ()]
    runs = [(run_name(study, run), run) for run in sorted(study.runs, key=lambda run: run.feasible)]
    scenarios = list(study.settings.get("scenarios", {}).values())
    if check := study.tuning and study.tuning.check:
        others = (
            [run for run in study.tuning.failed_checks if run.variant != check.run.variant]
            if study.tuning
            else []
        )
        runs[:0] = [
            ("The check" + (f" of {run.variant}" if run.variant else ""), run) for run in (check.run, *others)
        ]
        scenarios.append(check.scenario)
    if study.tuning and study.tuning.baseline:
        runs += [(run_name(study, run), run) for run in study.tuning.baseline.runs]
    incidents = [
        f"{name}: {text}"
        for name, run in runs
        if (text := " ".join(_incidents(run, study.signals.limit_labels)))
    ]
    optima = [(f"The bound of {name}", one) for name, one in study.bounds.items() if one is not study.bound]
    for name, windows in study.references.items():
        optima += [(f"The reference of {name}, {window_name(one)},", one) for one in windows]
    unsolved = [unsolved_text(name, one) for name, one in optima if one.bound_W is None]
    found = [*_capped(regressions, "regression"), *_capped(incidents, "run"), *_capped(unsolved, "problem")]
    if synthetic := list(dict.fromkeys(one["definition"]["name"] for one in scenarios if one["synthetic"])):
        found.append(f"The exhaust of {listed(synthetic)} is synthetic, not measured.")
    return found


def _capped(sentences: list[str], noun: str) -> list[str]:
    more = len(sentences) - MAX_REMARKS
    return sentences[:MAX_REMARKS] + (
        [f"See results.json for {counted(more, 'more ' + noun)}."] if more > 0 else []
    )


def _incidents(run: Run, labels: dict[str, str]) -> Iterator[str]:
    if run.message:
        yield run.message if run.message.endswith((".", "!", "?")) else f"{run.message}."
    for answer, words in (True, "Other inputs would have kept"), (False, "No inputs were found that keep"):
        if names := [name for name, one in run.violations.items() if one.get("avoidable") is answer]:
            yield f"{words} {listed([f'the {labels.get(name, name)}' for name in names])} until then."
    if run.solver_failures:
        yield f"{counted(run.solver_failures, 'solve')} failed, and the fallback took over."
    if run.estimator_failures:
        yield f"{counted(run.estimator_failures, 'estimator update')} failed."
    if run.saturated_commands:
        yield f"{counted(run.saturated_commands, 'command')} had to be clipped to the actuators' range."
