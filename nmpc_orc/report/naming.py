"""The names of runs, optima and outcomes, which tables, sentences and legends share."""

from collections.abc import Iterable

from nmpc_orc.optimal.bound.optimum import Optimum, OptimumStatus
from nmpc_orc.results.records import Run, RunStatus
from nmpc_orc.results.study import Study


def entrant(run: Run) -> str:
    """Return the name of a run's controller, with its setting in a tuning study."""
    return marked(
        f"{run.controller}, {run.variant}" if run.variant else run.controller, run.is_mostly_fallback
    )


def marked(name: str, fallback_runs: int) -> str:
    """Add "(fallback)" to a controller's name if the fallback controller took most of the steps in any run."""
    return f"{name} (fallback)" if fallback_runs else name


def circumstances(study: Study, run: Run) -> str:
    """Name a run's scenario, preview and seed, leaving out those that are the same throughout the study."""
    parts = {
        "scenarios": run.family or run.scenario,
        "previews": f"preview {run.preview}",
        "seeds": f"seed {run.seed}",
    }
    return ", ".join(text for key, text in parts.items() if len(study.settings.get(key, ())) > 1)


def run_name(study: Study, run: Run) -> str:
    """Return a name that tells a run from all others in the study."""
    where = circumstances(study, run)
    return f"{entrant(run)} ({where})" if where else entrant(run)


def outcome(run: Run) -> str:
    """Return "feasible", "infeasible", "tripped" or "error"."""
    if run.status != RunStatus.COMPLETED:
        return str(run.status)
    return "feasible" if run.feasible else "infeasible"


def outcome_cell(run: Run) -> str:
    """Return a run's outcome for a table, with a dagger if its violations were all unavoidable."""
    return outcome(run) + ("†" if run.has_only_unavoidable_violations else "")


def unavoidable_note(runs: Iterable[Run]) -> str:
    """Return the footnote on the dagger of `outcome_cell`, with a leading space, if any run has the dagger."""
    if not any(run.has_only_unavoidable_violations for run in runs):
        return ""
    return " † Unavoidable: no inputs were found that keep the limits up to the time when the run broke them."


def share(run: Run) -> float | None:
    """Return a run's net power as a fraction of its bound, or else of the best known plan."""
    return run.fraction_of_plan if run.fraction_of_bound is None else run.fraction_of_bound


def share_basis(run: Run) -> str:
    """Name what the run's `share` is a fraction of."""
    return "the bound" if run.fraction_of_plan is None else "the best known plan"


def share_heading(runs: Iterable[Run]) -> str:
    """Return the heading of a right-aligned column of these runs' shares."""
    kinds = {"bound" if run.fraction_of_plan is None else "plan" for run in runs if share(run) is not None}
    return f">% of {' or '.join(sorted(kinds)) or 'bound'}"


def optimum_name(optimum: Optimum) -> str:
    """Name an optimum. Only that with free superheat (FSH) is called the bound, as it bounds every controller."""
    if optimum.status == OptimumStatus.BEST_KNOWN:
        return "best known plan"
    return "bound" if optimum.policy == "fsh" else f"{optimum.policy} optimum"


def window_name(reference: Optimum) -> str:
    return f"{reference.start_s:g} to {reference.end_s or 0:g} s"


def counted(count: int, noun: str) -> str:
    """Return a count with its noun, such as "1 run" or "3 runs"."""
    return f"1 {noun}" if count == 1 else f"{count} {noun}s"


def listed(names: list[str], most: int = 4) -> str:
    """Join names as in "a, b and c". If there are more than `most`, the list ends with "and 5 others" or the like."""
    if len(names) > most:
        names = [*names[: most - 1], f"{len(names) - most + 1} others"]
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def gap_name(study: Study) -> str:
    """Name what the gap of a tuning study's candidates is measured from."""
    bounded = sum(bool(bound.bound_W) for bound in study.bounds.values())
    if bounded == len(study.settings["scenarios"]):
        return "the bound"
    return "the bound or best run" if bounded else "the best run"
